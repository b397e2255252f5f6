"""A workflow in a test that has no queue. It runs straight through: sleeps are over, and children run on the spot."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tickwell.clients.enqueue import Statement
from tickwell.clients.new_job import KnownApp, NewJob
from tickwell.errors import InputError, JobNotDone
from tickwell.handlers.failures import JobFailure
from tickwell.handlers.workflow import Deadline, Kind, Record
from tickwell.values.payloads import encode_signal
from tickwell.worker.journal import checked_children, outcome_of
from tickwell.worker.outcomes import succeeded


class Rehearsal:
    """`run` calls a child's handler, and returns or raises what that does."""

    def __init__(self, signals: Mapping[str, Any], run: Callable[[NewJob, KnownApp | None], Any]) -> None:
        self._signals = signals
        self._run = run
        self._outcomes: dict[str, list[Any]] = {}

    def read(self) -> dict[str, Record]:
        return {}

    def write_step(self, name: str, value_json: str, seconds: float) -> None:
        """No run follows that could read it."""

    def closing(self, name: str, value_json: str, seconds: float) -> Statement:
        return Statement("select 1", (), [])

    def wait(self, name: str, kind: Kind, deadline: Deadline) -> Record:
        if kind == "signal" and name in self._signals:
            return Record(kind, True, encode_signal(self._signals[name]))
        if deadline is None:
            raise InputError(f"The job would wait for {name} for ever. Give signals={{{name!r}: ...}} in this test.")
        return Record(kind, True)

    def add_children(self, name: str, children: Iterable[NewJob], app: KnownApp | None) -> bool:
        jobs = [job for part, _ in checked_children(name, children, app) for job in part]
        by_key: dict[str | int, Any] = {}
        for place, job in enumerate(jobs):
            if (job.idempotency_key or place) not in by_key:
                by_key[job.idempotency_key or place] = self._outcome(job, app)
        self._outcomes[name] = [by_key[job.idempotency_key or place] for place, job in enumerate(jobs)]
        return True

    def children_have_ended(self, name: str) -> bool:
        return True

    def outcomes(self, name: str) -> list[Any]:
        return self._outcomes[name]

    def _outcome(self, job: NewJob, app: KnownApp | None) -> Any:
        try:
            value = self._run(job, app)
        except Exception as error:
            code = error.code if isinstance(error, JobFailure) else "HANDLER_ERROR"
            failure = JobNotDone(f"{job.job_type} is dead: {error}", code=code)
            failure.__cause__ = error
            return failure
        return outcome_of(0, json.loads(succeeded(value).result or "null"), None)
