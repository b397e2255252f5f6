"""Django's connections around an attempt: as around a request, and with no job lost to one that has died meanwhile."""

import asyncio
import select
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from asgiref.sync import AsyncToSync, SyncToAsync, ThreadSensitiveContext, sync_to_async
from django.db import Error, connections, reset_queries

from tickwell.handlers.job import running_job
from tickwell.worker import forks


@contextmanager
def tidied() -> Iterator[None]:
    """For a handler's thread, whose connections last as long as CONN_MAX_AGE says."""
    generation = forks.generation
    for wrapper in connections.all(initialized_only=True):
        if _has_died(wrapper):
            _close(wrapper)
    _close_old()
    try:
        yield
    finally:
        if forks.generation == generation:  # A handler's fork would close its parent's.
            _close_old()


@asynccontextmanager
async def on_a_thread_of_its_own() -> AsyncIterator[None]:
    """All async attempts would otherwise share one thread for the ORM, and so one connection and one transaction."""
    context = ThreadSensitiveContext()
    async with context:
        try:
            yield
        finally:
            if context in SyncToAsync.context_to_thread_executor:  # Or else no thread was needed.
                await asyncio.shield(sync_to_async(_close_all)())


@asynccontextmanager
async def sharing(wrappers: list[Any]) -> AsyncIterator[None]:
    """For an async handler in a test: its ORM thread gets the test's connections, and so sees its transaction."""

    def adopt() -> None:
        for wrapper in wrappers:
            connections[wrapper.alias] = wrapper

    # An async test would have the ORM run on its own thread, which is busy running this loop. This task alone forgets.
    AsyncToSync.executors.current = None
    for wrapper in wrappers:
        wrapper.inc_thread_sharing()
    try:
        async with ThreadSensitiveContext():
            await sync_to_async(adopt)()
            yield
    finally:
        for wrapper in wrappers:
            wrapper.dec_thread_sharing()


def replace_if_dead(connection: Any, **_: object) -> None:
    """On `connection_created`. After a restart, Django's pool would hand each of its dead connections to a job."""
    if running_job.get(None) is not None and getattr(connection, "pool", None) and _has_died(connection):
        _close(connection)
        connection.pool.check()
        connection.connect()


def _has_died(wrapper: Any) -> bool:
    """An idle connection has nothing to read unless the server has said goodbye. So a live one costs no round trip."""
    if wrapper.vendor != "postgresql" or wrapper.connection is None:
        return False
    if wrapper.connection.closed:
        return True
    poll = select.poll()
    poll.register(wrapper.connection.fileno(), select.POLLIN)
    return bool(poll.poll(0)) and not wrapper.is_usable()


def _close_old() -> None:
    for wrapper in connections.all(initialized_only=True):
        if wrapper.in_atomic_block:
            # The handler left it open. Closing is not enough: Django would refuse to connect until the block ends.
            _close(wrapper)
            del connections[wrapper.alias]
        else:
            with suppress(Error):
                wrapper.close_if_unusable_or_obsolete()
    reset_queries()


def _close_all() -> None:
    for wrapper in connections.all(initialized_only=True):
        _close(wrapper)


def _close(wrapper: Any) -> None:
    with suppress(Error):
        wrapper.close()
