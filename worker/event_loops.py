"""Where a coroutine runs when a handler's thread, or a child process, comes by one."""

import asyncio
import contextvars
import threading
from collections.abc import Coroutine
from typing import Any

from tickwell.handlers.attempt import Attempt


def await_on(loop: asyncio.AbstractEventLoop, attempt: Attempt, body: Coroutine[Any, Any, Any]) -> Any:
    """Block until it has ended, clean-up included. It is cancelled when its attempt is stopped."""
    context = contextvars.copy_context()
    if not loop.is_running():
        value, error = loop.run_until_complete(loop.create_task(_caught(body), context=context))
    else:
        ended = threading.Event()
        tasks: list[asyncio.Task[tuple[Any, BaseException | None]]] = []

        def start() -> None:
            tasks.append(loop.create_task(_caught(body), context=context))
            tasks[0].add_done_callback(lambda _: ended.set())

        loop.call_soon_threadsafe(start)
        while not ended.wait(0.05):
            if attempt.stop_code is not None:
                loop.call_soon_threadsafe(lambda: tasks[0].cancel())
                ended.wait()
        value, error = tasks[0].result()
    if error is not None:
        raise error
    return value


async def _caught(body: Coroutine[Any, Any, Any]) -> tuple[Any, BaseException | None]:
    """SystemExit would otherwise leave through the loop itself."""
    try:
        return await body, None
    except BaseException as error:
        return None, error
