"""Which faults strike, and in what order."""

import random
import time
from collections.abc import Iterator

from tickwell.cli.drill import faults
from tickwell.cli.drill.faults import Fault

# A fault, and how many seconds it lasts if it is an outage.
Script = Iterator[tuple[Fault, float]]


def failover_script(kills: int) -> Script:
    on_leader = [*[faults.kill_leader] * kills, faults.stop_leader, faults.freeze_leader]
    for fault in (*on_leader, faults.kill_worker, faults.freeze_worker):
        yield fault, 0


def random_script(seed: int, duration: float) -> Script:
    """Every kind of fault once in each round. Pauses are short, so most strike while the last is being repaired."""
    chance = random.Random(seed)
    deadline = time.monotonic() + duration
    kinds = faults.SCHEDULER_FAULTS + faults.WORKER_FAULTS + faults.DATABASE_FAULTS
    while True:
        for fault in chance.sample(kinds, len(kinds)):
            yield fault, chance.uniform(0, 4)
            if time.monotonic() >= deadline:
                return
            time.sleep(chance.uniform(0, 1.5))
