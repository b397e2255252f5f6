"""What a handler raises to steer its job, and what it is told when its attempt is over."""

from typing import Any

from tickwell.errors import JobNotDone
from tickwell.values.durations import Duration, to_seconds


class JobFailure(Exception):
    """Fails the attempt with an error code, and optionally says how long to wait before the next."""

    def __init__(self, message: str = "", *, code: str = "HANDLER_ERROR", retry_after: Duration | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.retry_after = None if retry_after is None else to_seconds(retry_after)


class PermanentFailure(JobFailure):
    """Ends the job as dead, whatever attempts it has left."""

    def __init__(self, message: str = "", *, code: str = "PERMANENT_FAILURE") -> None:
        super().__init__(message, code=code)


class Snooze(BaseException):
    """Puts the job back for `delay` without spending an attempt.

    Not an `Exception`, so that a handler's own `except Exception` does not swallow it.
    """

    def __init__(self, delay: Duration, reason: str = "snoozed") -> None:
        super().__init__(reason)
        self.delay = to_seconds(delay)
        self.reason = reason


class Suspended(Snooze):
    """Puts the job back until what it waits for has happened."""

    def __init__(self, reason: str) -> None:
        super().__init__(0, reason)


class SignalTimeout(PermanentFailure, TimeoutError):
    """What `wait_for` raises. Every replay would raise it again, so no retry is spent on it."""

    def __init__(self, message: str = "") -> None:
        super().__init__(message, code="SIGNAL_TIMEOUT")


class ChildrenFailed(PermanentFailure):
    """Some children are not done. `results` has a result or a JobNotDone for each, `failures` the latter."""

    def __init__(self, name: str, results: list[Any]) -> None:
        self.results = results
        self.failures = [each for each in results if isinstance(each, JobNotDone)]
        first = f" {self.failures[0]}" if self.failures else ""
        message = f"{len(self.failures):,} of the {len(results):,} children in {name} failed.{first}"
        super().__init__(message, code="CHILDREN_FAILED")


class AttemptLost(Exception):
    """The attempt timed out, was cancelled or lost its lease, so its write was refused."""
