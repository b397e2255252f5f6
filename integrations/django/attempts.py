"""The hooks that put each attempt into Django's world."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager, asynccontextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, cast

from asgiref.sync import sync_to_async
from django.db import connections

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job import Job, Services, Transaction
from tickwell.handlers.workflow import Closing, plain_caller
from tickwell.integrations.django import atomic, tidying
from tickwell.integrations.django.client import DjangoDatabase
from tickwell.integrations.django.lent import AsyncLent, Lent, on_the_orm_thread
from tickwell.storage.database import Database
from tickwell.worker import in_transaction
from tickwell.worker.callers_thread import is_on_a_loop
from tickwell.worker.services import EitherWith, WorkerServices

# Django hides a thread's connections from an event loop, even from one on that very thread.
_callers_connections: ContextVar[list[Any] | None] = ContextVar("tickwell.django.connections", default=None)


class DjangoServices:
    """What a worker or a test lends to a handler, but with transactions on Django's connection."""

    def __init__(self, inner: Services) -> None:
        self._inner = inner
        self.blocks: atomic.Blocks | None = None
        if isinstance(inner, WorkerServices):
            # Kept on the worker's own services, so that it lasts as long as they do.
            kept = vars(inner)
            self.blocks = kept.get(__name__) or kept.setdefault(__name__, atomic.Blocks(inner))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    @property
    def database(self) -> Database | None:
        """For reading the job's own record. None in a test that has no queue."""
        if isinstance(self._inner, WorkerServices):
            return self._inner._own
        return DjangoDatabase() if isinstance(self._inner, in_transaction._Services) else None

    def transaction(self, attempt: Attempt, closing: Closing | None = None) -> Transaction:
        def complete_in_a_test(connection: Lent) -> None:
            if closing is not None:
                connection.execute(*closing()[:2])
            elif isinstance(self._inner, in_transaction._Services):
                connection.execute(in_transaction._COMPLETE, (attempt.job_id, attempt.run))

        def blocking() -> AbstractContextManager[Any]:
            return self.blocks.open(attempt, closing) if self.blocks else atomic.in_a_test(complete_in_a_test)

        @asynccontextmanager
        async def awaited() -> AsyncIterator[Any]:
            async with on_the_orm_thread(blocking()) as connection:
                yield AsyncLent(connection)

        return EitherWith(blocking, awaited)


def note_the_callers_connections() -> Iterator[None]:
    """A lifespan hook, which the test kit opens on the test's own thread."""
    token = _callers_connections.set(list(connections.all()))
    try:
        yield
    finally:
        _callers_connections.reset(token)


def around_any(job: Job[Any]) -> AbstractContextManager[None]:
    """A test's connections are the test's to close."""
    on_a_worker = isinstance(job._services, WorkerServices)
    job._services = cast(Services, DjangoServices(job._services))
    return tidying.tidied() if on_a_worker and not is_on_a_loop() else nullcontext()


async def around_async(job: Job[Any]) -> AsyncIterator[None]:
    manager: AbstractAsyncContextManager[None]
    if cast(DjangoServices, job._services).blocks:
        manager = tidying.on_a_thread_of_its_own()
    else:
        shared = _callers_connections.get()
        manager = tidying.sharing(shared) if shared else nullcontext()
    plain_caller.set(_on_the_orm_thread)  # The attempt has a context of its own.
    async with manager:
        yield


async def _on_the_orm_thread(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return await sync_to_async(function)(*args, **kwargs)
