"""Opening an app's lifespan hooks as a worker or a child process starts, and closing them as it ends."""

import asyncio
import contextvars
import traceback
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack, asynccontextmanager, contextmanager

from tickwell.errors import TickwellError
from tickwell.handlers.hooks import Hook, every_app
from tickwell.handlers.job_type import Owner
from tickwell.node.logs import log
from tickwell.worker.outcomes import clean

# Given a hook that failed while it was open, and the reason.
OnLost = Callable[[Hook, str], None]


def lifespans_of(app: Owner | None) -> list[Hook]:
    return every_app.lifespans + (app.hooks.lifespans if app else [])


@asynccontextmanager
async def opened(hooks: Sequence[Hook], on_lost: OnLost | None = None) -> AsyncIterator[None]:
    """On a running loop. Plain hooks may block, so they get a thread."""
    async with AsyncExitStack() as stack:
        for hook in hooks:
            inner = AsyncExitStack()
            with _starting(hook):
                await inner.enter_async_context(_in_a_task(hook, on_lost) if hook.is_async else _in_a_thread(hook))
            stack.push_async_callback(_close_async, hook, inner)
        yield


@contextmanager
def opened_beside(
    hooks: Sequence[Hook], loop: asyncio.AbstractEventLoop, on_lost: OnLost | None = None
) -> Iterator[None]:
    """On a thread whose loop runs only while it is needed."""
    with ExitStack() as stack:
        for hook in hooks:
            inner = ExitStack()
            with _starting(hook):
                inner.enter_context(_turning(loop, _in_a_task(hook, on_lost)) if hook.is_async else hook.blocking())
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


@asynccontextmanager
async def _in_a_task(hook: Hook, on_lost: OnLost | None) -> AsyncIterator[None]:
    """A task group wants both halves in one task, and cancels that task if one of its own fails."""
    loop = asyncio.get_running_loop()
    is_open, may_close = loop.create_future(), loop.create_future()

    async def hold() -> BaseException | None:
        try:
            async with hook.awaited():
                is_open.set_result(None)
                await may_close
        except (Exception, SystemExit) as error:
            if not may_close.cancelled():
                return error
            message = _report(hook, error)
            if on_lost is not None:
                on_lost(hook, message)
        return None

    task = loop.create_task(hold(), name="tickwell-lifespan")
    try:
        await asyncio.wait([task, is_open], return_when=asyncio.FIRST_COMPLETED)
        if is_open.done():
            yield
            if not may_close.done():
                may_close.set_result(None)
            await asyncio.wait([task])
            if task.cancelled():
                return
        if (failure := task.result()) is not None:
            raise failure
    finally:
        task.cancel()


@contextmanager
def _turning(loop: asyncio.AbstractEventLoop, manager: AbstractAsyncContextManager[None]) -> Iterator[None]:
    loop.run_until_complete(manager.__aenter__())
    yield
    loop.run_until_complete(manager.__aexit__(None, None, None))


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
