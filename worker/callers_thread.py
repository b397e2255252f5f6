"""Running a handler for a test: on the test's own thread or event loop, with no worker around it."""

import asyncio
import contextvars
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job import Lock, Transaction
from tickwell.handlers.job_type import JobType
from tickwell.storage.threads import in_thread
from tickwell.worker.event_loops import await_on
from tickwell.worker.invocation import begin, call

T = TypeVar("T")

# They are never closed: a module's engine or HTTP session belongs to the loop of the first test that used it.
_idle_loops: list[asyncio.AbstractEventLoop] = []


class StandInServices:
    """A lock is always free, and `once` keys last as long as `keys` does."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, keys: set[str], transaction: Callable[[Attempt], Transaction]
    ) -> None:
        self._loop = loop
        self._keys = keys
        self._transaction = transaction

    def transaction(self, attempt: Attempt) -> Transaction:
        return self._transaction(attempt)

    def claim_once(self, attempt: Attempt, key: str) -> bool:
        first = key not in self._keys
        self._keys.add(key)
        return first

    def release_once(self, attempt: Attempt, key: str) -> None:
        self._keys.discard(key)

    def lock(self, attempt: Attempt, name: str, wait: float) -> Lock:
        return nullcontext()

    def await_from_thread(self, attempt: Attempt, body: Coroutine[Any, Any, Any]) -> Any:
        return await_on(self._loop, attempt, body)


def with_a_lasting_loop(work: Callable[[asyncio.AbstractEventLoop], T]) -> T:
    """Lend the same idle loop each time. `work` stays on this thread, unless that is running a loop already."""

    def lend() -> T:
        with _borrowed_loop() as loop:
            return work(loop)

    if not is_on_a_loop():
        return lend()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(contextvars.copy_context().run, lend).result()


@contextmanager
def _borrowed_loop() -> Iterator[asyncio.AbstractEventLoop]:
    loop = _idle_loops.pop() if _idle_loops else asyncio.new_event_loop()
    try:
        yield loop
    finally:
        _idle_loops.append(loop)


def is_on_a_loop() -> bool:
    return asyncio._get_running_loop() is not None


def call_here(attempt: Attempt, job_type: JobType[Any], services: StandInServices) -> Any:
    return contextvars.copy_context().run(call, attempt, job_type, services)


async def call_here_async(attempt: Attempt, job_type: JobType[Any], services: StandInServices) -> Any:
    if not job_type.is_async:
        return await in_thread(call, attempt, job_type, services)

    async def in_its_own_context() -> Any:
        return await begin(attempt, job_type, services)

    return await asyncio.create_task(in_its_own_context())
