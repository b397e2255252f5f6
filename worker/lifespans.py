"""Opening an app's lifespan hooks as a worker or a child process starts, and closing them as it ends."""

import asyncio
import contextvars
import traceback
from collections.abc import AsyncIterator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager

from tickwell.errors import TickwellError
from tickwell.handlers.hooks import Hook, every_app
from tickwell.handlers.job_type import Owner
from tickwell.node.logs import log
from tickwell.worker.outcomes import clean


def lifespans_of(app: Owner | None) -> list[Hook]:
    return every_app.lifespans + (app.hooks.lifespans if app else [])


@asynccontextmanager
async def opened(hooks: Sequence[Hook]) -> AsyncIterator[None]:
    """On a running loop. Plain hooks may block, so they get a thread."""
    async with AsyncExitStack() as stack:
        for hook in hooks:
            inner = AsyncExitStack()
            with _starting(hook):
                await inner.enter_async_context(hook.awaited() if hook.is_async else _in_a_thread(hook))
            stack.push_async_callback(_close_async, hook, inner)
        yield


@contextmanager
def opened_beside(hooks: Sequence[Hook], loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """On a thread whose loop runs only while it is needed."""
    with ExitStack() as stack:
        for hook in hooks:
            inner = ExitStack()
            with _starting(hook):
                inner.enter_context(_in_a_task(hook, loop) if hook.is_async else hook.blocking())
            stack.callback(_close, hook, inner)
        yield


@asynccontextmanager
async def _in_a_thread(hook: Hook) -> AsyncIterator[None]:
    """Both halves on one thread and in one context, as the hook's author would expect."""
    loop, manager, context = asyncio.get_running_loop(), hook.blocking(), contextvars.copy_context()
    thread = ThreadPoolExecutor(1, thread_name_prefix="tickwell-lifespan")
    try:
        await loop.run_in_executor(thread, context.run, manager.__enter__)
        yield
        await loop.run_in_executor(thread, lambda: context.run(manager.__exit__, None, None, None))
    finally:
        thread.shutdown(wait=False)


@contextmanager
def _in_a_task(hook: Hook, loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """Both halves in one task, which a task group insists on."""
    is_open, may_close = loop.create_future(), loop.create_future()

    async def hold() -> None:
        async with hook.awaited():
            is_open.set_result(None)
            await may_close

    task = loop.create_task(hold())
    loop.run_until_complete(asyncio.wait([task, is_open], return_when=asyncio.FIRST_COMPLETED))
    if task.done():
        task.result()
    yield
    may_close.cancel() if task.done() else may_close.set_result(None)
    loop.run_until_complete(task)


@contextmanager
def _starting(hook: Hook) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        raise TickwellError(_report(hook, error), code="LIFESPAN_FAILED") from error


def _close(hook: Hook, inner: ExitStack) -> None:
    """As after a clean run, whatever else has failed: code after a bare `yield` would be skipped otherwise."""
    try:
        inner.close()
    except (Exception, SystemExit) as error:
        _report(hook, error)


async def _close_async(hook: Hook, inner: AsyncExitStack) -> None:
    try:
        await inner.aclose()
    except (Exception, SystemExit) as error:
        _report(hook, error)


def _report(hook: Hook, error: BaseException) -> str:
    message = clean(f"{hook.name} failed: {type(error).__name__}: {error}", 2000)
    log.error(
        "worker.lifespan_failed", error=message, traceback=clean("".join(traceback.format_exception(error)), 8000)
    )
    return message
