"""What a handler is given."""

from contextlib import AbstractAsyncContextManager, AbstractContextManager
from contextvars import ContextVar
from datetime import datetime
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Protocol, overload

import psycopg
from typing_extensions import TypeVar

from tickwell.errors import TickwellError
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.notes import step
from tickwell.values.checks import MAX_KEY_LENGTH, check_duration, check_text
from tickwell.values.durations import Duration

if TYPE_CHECKING:
    from structlog.typing import FilteringBoundLogger

Payload = TypeVar("Payload", default=Any)


class Transaction(
    AbstractContextManager[psycopg.Connection[Any], None],
    AbstractAsyncContextManager[psycopg.AsyncConnection[Any], None],
    Protocol,
):
    """Works under `with` and under `async with`."""


class Lock(AbstractContextManager[None, None], AbstractAsyncContextManager[None, None], Protocol):
    """Works under `with` and under `async with`."""


class Services(Protocol):
    """What the process that runs a handler lends to it."""

    def transaction(self, attempt: Attempt) -> Transaction: ...
    def claim_once(self, attempt: Attempt, key: str) -> bool: ...
    def release_once(self, attempt: Attempt, key: str) -> None: ...
    def lock(self, attempt: Attempt, name: str, wait: float) -> Lock: ...


class NoCurrentJob(TickwellError, RuntimeError):
    """Something that needs a running job was used outside one."""


class NoServices:
    """For a task that was called as a plain function."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NoCurrentJob(
            "This task was called as a plain function, so it has no transaction, once or lock. "
            "Enqueue it, or use tickwell.testing.call_handler."
        )

    transaction = claim_once = release_once = lock = _refuse


class Job(Generic[Payload]):
    """One attempt at a job. `Job[Model]` validates the payload; a bare `Job` gets plain JSON."""

    __slots__ = ("_attempt", "_meta", "_services", "payload")
    _meta: dict[str, Any]

    def __init__(self, attempt: Attempt, payload: Payload, services: Services) -> None:
        self._attempt = attempt
        self._services = services
        self.payload = payload

    def __repr__(self) -> str:
        return f"<Job {self.id} {self.job_type!r}, attempt {self.attempt}>"

    @property
    def id(self) -> int:
        return self._attempt.job_id

    @property
    def job_type(self) -> str:
        return self._attempt.job_type

    @property
    def attempt(self) -> int:
        """Counted from 1."""
        return self._attempt.number

    @property
    def max_attempts(self) -> int:
        return self._attempt.max_attempts

    @property
    def queue(self) -> str:
        return self._attempt.queue

    @property
    def org(self) -> str | None:
        return self._attempt.org

    @property
    def idempotency_key(self) -> str | None:
        return self._attempt.idempotency_key

    @property
    def schedule(self) -> str | None:
        return self._attempt.schedule

    @property
    def scheduled_for(self) -> datetime | None:
        """The tick, in UTC, however late the job runs. None for a job that no schedule made."""
        return self._attempt.scheduled_for

    @property
    def meta(self) -> dict[str, Any]:
        """What the enqueue and its `before_enqueue` hooks attached. A change lasts for this attempt."""
        if not hasattr(self, "_meta"):
            self._meta = self._attempt.option("meta", {})
        return self._meta

    @property
    def should_stop(self) -> bool:
        """True after a timeout, a cancellation or a lost lease. A thread cannot be killed, so check it."""
        return self._attempt.stop_code is not None

    @property
    def log(self) -> "FilteringBoundLogger":
        """A structlog logger that adds the job's id, type and attempt to each line. The last lines are kept."""
        from tickwell.handlers.job_log import job_log

        return job_log(self._attempt)

    def progress(self, done: float, total: float | None = None, message: str | None = None) -> None:
        """Say how far this attempt has come. It never waits, so call it as often as you like, from async code too."""
        self._attempt.note(step(done, total, message))

    def transaction(self) -> Transaction:
        """Yield a psycopg connection whose writes commit together with the job's completion, or not at all."""
        return self._services.transaction(self._attempt)

    def once(self, key: str) -> bool:
        """Claim a business key for good. True for the first caller only, even if that attempt later fails."""
        return self._services.claim_once(self._attempt, check_text("key", key, MAX_KEY_LENGTH))

    def release_once(self, key: str) -> None:
        """Give back a key that this job claimed, when its effect certainly did not happen."""
        self._services.release_once(self._attempt, check_text("key", key, MAX_KEY_LENGTH))

    def lock(self, name: str, *, wait: Duration = 10) -> Lock:
        """Hold a cluster-wide Redis lock. If it cannot be had within `wait`, the job is snoozed."""
        return self._services.lock(
            self._attempt, check_text("name", name, MAX_KEY_LENGTH), check_duration("wait", wait)
        )


running_job: ContextVar[Job[Any]] = ContextVar("tickwell.running_job")


@overload
def current_job() -> Job[Any]: ...
@overload
def current_job(default: None, /) -> Job[Any] | None: ...
def current_job(*default: None) -> Job[Any] | None:
    """The job that this thread or task is running. Outside one it raises, and `current_job(None)` returns None."""
    job = running_job.get(None)
    if job is None and not default:
        raise NoCurrentJob(
            "current_job() was called outside a job. A thread that a handler starts needs contextvars.copy_context()."
        )
    return job
