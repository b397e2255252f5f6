"""Writing outcomes, from a thread of its own. Whatever gathers during one write is the next batch."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import psycopg

from tickwell.handlers.attempt import Attempt
from tickwell.node.logs import log
from tickwell.node.loop import Loop
from tickwell.settings import Settings
from tickwell.storage.session import Session
from tickwell.worker.outcomes import SUCCESS, Outcome
from tickwell.worker.statements import finish_jobs

_Report = tuple[Attempt, Outcome, float]

_MOST_REPORTS = 5000
_MOST_CHARACTERS = 8_000_000


class Reporter:
    """`on_written` gets the attempts of each batch, and whether writing it may have made other jobs due."""

    def __init__(self, settings: Settings, node: str, on_written: Callable[[list[Attempt], bool], None]) -> None:
        self.statuses: Counter[str] = Counter()
        self._node = node
        self._on_written = on_written
        self._session = Session(settings, "outcomes")
        self._waiting: deque[_Report] = deque()
        self._suspects = 0
        self.loop = Loop("outcomes", self._turn, self._session.close)

    def report(self, attempt: Attempt, outcome: Outcome) -> None:
        self._waiting.append((attempt, outcome, time.monotonic()))
        self.loop.wake()

    def _turn(self) -> float:
        if not (batch := self._take_batch()):
            return 30
        try:
            self._write(batch)
        except (psycopg.DataError, psycopg.errors.ProgramLimitExceeded, psycopg.errors.LockNotAvailable) as error:
            self._set_aside(batch, error)
        except BaseException:
            self._waiting.extendleft(reversed(batch))
            raise
        return 0

    def _take_batch(self) -> list[_Report]:
        most = 1 if self._suspects else _MOST_REPORTS
        self._suspects = max(self._suspects - 1, 0)
        batch: list[_Report] = []
        characters = 0
        while self._waiting and len(batch) < most and characters < _MOST_CHARACTERS:
            batch.append(report := self._waiting.popleft())
            if report[1] is not SUCCESS:
                characters += len(report[1].result or report[1].traceback or "")
        return batch

    def _set_aside(self, batch: list[_Report], error: psycopg.Error) -> None:
        """One outcome is at fault, by its text or by a lock on its row. It must not hold up the others."""
        if len(batch) > 1:
            self._waiting.extendleft(reversed(batch))
            self._suspects = len(batch)
            return
        attempt, outcome, ended = batch[0]
        if not isinstance(error, psycopg.errors.LockNotAvailable):
            message = f"The outcome could not be stored: {type(error).__name__}."
            outcome = Outcome(outcome.verdict, code=outcome.code and "HANDLER_ERROR", message=message, delay=0)
        self._waiting.append((attempt, outcome, ended))
        raise error

    def _write(self, batch: list[_Report]) -> None:
        succeeded: list[Attempt] = []
        results: dict[Attempt, str] = {}
        others: list[dict[str, Any]] = []
        for attempt, outcome, _ in batch:
            if outcome.verdict != "done":
                others.append(_as_argument(attempt, outcome))
                continue
            succeeded.append(attempt)
            if outcome.result is not None:
                results[attempt] = outcome.result
        statuses = finish_jobs(self._session, self._node, succeeded, results, others)

        if statuses or log.is_enabled_for(logging.INFO):
            for attempt, outcome, ended in batch:
                status = statuses.get((attempt.job_id, attempt.run), "done")
                self.statuses[status or "refused"] += 1
                _log_outcome(attempt, outcome, status, ended)
        else:
            self.statuses["done"] += len(batch)
        self._on_written([attempt for attempt, _, _ in batch], bool(others))


def _as_argument(attempt: Attempt, outcome: Outcome) -> dict[str, Any]:
    return {
        "id": attempt.job_id,
        "run": attempt.run,
        "verdict": outcome.verdict,
        "code": outcome.code,
        "message": outcome.message,
        "traceback": outcome.traceback,
        "delay": outcome.delay,
        "stopped": outcome.stopped,
    }


def _log_outcome(attempt: Attempt, outcome: Outcome, status: str | None, ended: float) -> None:
    job = {
        "job_id": attempt.job_id,
        "job_type": attempt.job_type,
        "attempt": attempt.number,
        "duration_ms": round((ended - attempt.started) * 1000, 1),
    }
    failure = {"error_code": outcome.code, "error": outcome.message}
    if status == "done" and outcome.verdict == "done":
        log.info("job.succeeded", **job)
    elif status == "done":
        log.warning("job.succeeded", **job, after_commit=outcome.message)
    elif status == "failed":
        log.warning("job.failed", **job, **failure, retry_in=round(outcome.delay or 0, 1))
    elif status == "dead":
        log.error("job.failed", **job, **failure, dead=True)
    elif status == "cancelled":
        log.info("job.cancelled", **job)
    elif status == "pending":
        log.info("job.put_back", **job, reason=outcome.message)
    else:
        log.warning("job.outcome_refused", **job, reason="the attempt is no longer the current one")
