"""Errors that Tickwell raises."""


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

    def __init__(self, message: str = "", *, code: str | None = None, job_id: int | None = None) -> None:
        super().__init__(message, code=code)
        self.job_id = job_id
