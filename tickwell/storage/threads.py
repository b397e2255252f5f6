"""Blocking calls from async code, on threads of Tickwell's own. asyncio's are few, and handlers may fill them."""

import asyncio
import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@cache
def own_threads() -> ThreadPoolExecutor:
    """A thread is started only when none is idle, so callers that queue for a connection hold up no other."""
    return ThreadPoolExecutor(256, thread_name_prefix="tickwell-call")


os.register_at_fork(after_in_child=own_threads.cache_clear)


async def in_thread(call: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
    bound = partial(call, *args, **kwargs)
    return await asyncio.get_running_loop().run_in_executor(own_threads(), contextvars.copy_context().run, bound)
