"""Errors that Tickwell raises, and those that a handler raises to steer its job."""

from tickwell.durations import Duration, to_seconds


class TickwellError(Exception):
    """A failure whose message names the cause and the fix, so it needs no traceback."""

    code = "ERROR"

    def __init__(self, message: str = "", *, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code


class InputError(TickwellError, ValueError):
    """Something that the caller passed was refused, and nothing was changed."""

    code = "INVALID_ARGUMENT"


class NotFoundError(InputError):
    """No job or schedule has that id or name."""

    code = "NOT_FOUND"


class EnqueueError(InputError):
    """A job was refused. `code` is PAYLOAD_TOO_LARGE, PAYLOAD_INVALID or INVALID_ARGUMENT."""


class DatabaseUnavailable(TickwellError):
    """PostgreSQL could not be reached, or did not answer in time."""

    code = "DATABASE_UNAVAILABLE"


class SchemaError(TickwellError):
    """The database lacks migrations that this version needs."""

    code = "SCHEMA_OUTDATED"


class ConflictError(InputError):
    """The job or schedule is in a state that does not allow this."""

    code = "CONFLICT"


class JobNotDone(TickwellError):
    """The awaited job is dead, cancelled or skipped. `code` is its error code."""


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


class AttemptLost(Exception):
    """The attempt timed out, was cancelled or lost its lease, so its write was refused."""
