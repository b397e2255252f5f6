"""Code that runs around every attempt, around a worker's life, and before every enqueue."""

import inspect
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    asynccontextmanager,
    contextmanager,
)
from typing import Any, TypeVar

from tickwell.clients.new_job import BeforeEnqueue, before_every_enqueue
from tickwell.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


class Hook:
    """A generator that yields once, or a function that returns a context manager. It cannot swallow an exception."""

    def __init__(self, kind: str, function: Callable[..., Any], arguments: int) -> None:
        self.function = function
        self.name = f"The {kind} hook {getattr(function, '__name__', function)}"
        if not callable(function) or inspect.iscoroutinefunction(function):
            raise InputError(f"{self.name} must be a function that yields once.")
        self.is_async = inspect.isasyncgenfunction(inspect.unwrap(function))
        fitting = [count for count in (arguments, 0) if _takes(function, count)]
        if not fitting:
            raise InputError(f"{self.name} must take {'one argument, the job' if arguments else 'no argument'}.")
        self._arguments = fitting[0]

    @contextmanager
    def blocking(self, *arguments: Any) -> Iterator[None]:
        made = self.function(*arguments[: self._arguments])
        manager = contextmanager(lambda: made)() if inspect.isgenerator(made) else made
        if not isinstance(manager, AbstractContextManager):
            raise RuntimeError(f"{self.name} must yield once.")
        failure = None
        with self._naming_mistakes(), manager:
            try:
                yield
            except BaseException as error:
                failure = error
                raise
        if failure is not None:
            raise failure

    @asynccontextmanager
    async def awaited(self, *arguments: Any) -> AsyncIterator[None]:
        made = self.function(*arguments[: self._arguments])
        manager = asynccontextmanager(lambda: made)() if inspect.isasyncgen(made) else made
        if not isinstance(manager, AbstractAsyncContextManager):
            raise RuntimeError(f"{self.name} must yield once.")
        failure = None
        with self._naming_mistakes():
            async with manager:
                try:
                    yield
                except BaseException as error:
                    failure = error
                    raise
        if failure is not None:
            raise failure

    @contextmanager
    def _naming_mistakes(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if str(error).startswith("generator didn't"):  # contextlib's words, which name no function.
                raise RuntimeError(f"{self.name} must yield exactly once.") from None
            raise


class Hooks:
    """Adding the same function again changes nothing."""

    def __init__(self, before_enqueue: list[BeforeEnqueue] | None = None) -> None:
        self.arounds: list[Hook] = []
        self.lifespans: list[Hook] = []
        self.before_enqueues = [] if before_enqueue is None else before_enqueue

    def around(self, function: Function) -> Function:
        if all(hook.function != function for hook in self.arounds):
            self.arounds.append(Hook("around", function, 1))
        return function

    def lifespan(self, function: Function) -> Function:
        if all(hook.function != function for hook in self.lifespans):
            self.lifespans.append(Hook("lifespan", function, 0))
        return function

    def before_enqueue(self, function: Function) -> Function:
        lazy = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
        if not callable(function) or any(test(function) for test in lazy) or not _takes(function, 1):
            raise InputError("A before_enqueue hook must be a plain function that takes one argument, the new job.")
        if function not in self.before_enqueues:
            self.before_enqueues.append(function)
        return function

    def remove(self, function: Callable[..., Any]) -> None:
        self.arounds[:] = [hook for hook in self.arounds if hook.function != function]
        self.lifespans[:] = [hook for hook in self.lifespans if hook.function != function]
        self.before_enqueues[:] = [each for each in self.before_enqueues if each != function]


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True


# For integrations. These apply to every app in the process, outside its own.
every_app = Hooks(before_every_enqueue)
