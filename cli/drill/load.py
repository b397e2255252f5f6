"""The jobs that the drill enqueues, and its own record of those that were accepted."""

import itertools
import random
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import psycopg

from tickwell.cli.drill.statements import DrillDatabase
from tickwell.errors import DatabaseUnavailable

_BATCH = 5
_PAUSE = 0.1
_PATIENCE = 60


@dataclass(frozen=True)
class Work:
    job_type: str
    seconds: float
    # If not zero, the job deposits it in `job.transaction()`.
    amount: int = 0
    failures: int = 0


class Load:
    def __init__(self, dsn: str) -> None:
        # The amount of each job whose enqueue was acknowledged, by key.
        self.accepted: dict[str, int] = {}
        # Not a Client, which would read the user's settings and use the user's Redis.
        self._database = DrillDatabase(dsn)
        self._turn = threading.Lock()
        self._numbers = itertools.count(1)
        self._stopping = threading.Event()
        self._thread = ThreadPoolExecutor(1)
        self._stream: Future[None] | None = None

    def enqueue(self, batch: list[Work]) -> list[int]:
        """Insist until the batch is acknowledged. The keys make that safe."""
        keyed = {f"job:{next(self._numbers)}": work for work in batch}
        jobs: list[dict[str, object]] = [
            {"type": work.job_type, "payload": vars(work), "key": key} for key, work in keyed.items()
        ]
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                with self._turn:
                    job_ids = self._database.enqueue(jobs)
            except (DatabaseUnavailable, psycopg.OperationalError):
                if time.monotonic() > deadline:
                    raise
                time.sleep(_PAUSE)
            else:
                self.accepted.update({key: work.amount for key, work in keyed.items()})
                return job_ids

    def start_stream(self, seed: int) -> None:
        self._stream = self._thread.submit(self._feed, random.Random(seed))

    def stop_stream(self) -> None:
        self._stopping.set()
        if self._stream is not None:
            self._stream.result()

    def close(self) -> None:
        self._stopping.set()
        self._thread.shutdown()
        self._database.close()

    def _feed(self, chance: random.Random) -> None:
        while not self._stopping.wait(_PAUSE):
            self.enqueue([_random_work(chance) for _ in range(_BATCH)])


def _random_work(chance: random.Random) -> Work:
    return Work(
        job_type=chance.choice(["work", "work_async"]),
        seconds=chance.choice([0, 0, 0.02, 0.1, 0.5]),
        amount=chance.choice([0, chance.randint(1, 1000)]),
        failures=chance.choices([0, 1, 2], [17, 2, 1])[0],
    )
