"""`jobs`, `queues` and `schedules` of an AsyncClient: the blocking methods, signatures and all, as coroutines."""

from collections.abc import Callable, Coroutine
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from tickwell.clients.connections import CallersConnection, run_on_async
from tickwell.clients.jobs import Jobs, signal_statement
from tickwell.clients.queues import Queues
from tickwell.clients.schedules import Schedules
from tickwell.storage.threads import in_thread

Blocking = TypeVar("Blocking")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Twin(Generic[Blocking]):
    def __init__(self, blocking: Blocking) -> None:
        self._blocking = blocking


def _awaited(
    method: Callable[Concatenate[Blocking, Arguments], Result],
) -> Callable[Concatenate[_Twin[Blocking], Arguments], Coroutine[Any, Any, Result]]:
    @wraps(method)
    async def call(self: _Twin[Blocking], /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return await in_thread(method, self._blocking, *args, **kwargs)

    return call


class AsyncJobs(_Twin[Jobs]):
    get = _awaited(Jobs.get)
    list = _awaited(Jobs.list)
    count = _awaited(Jobs.count)
    retry = _awaited(Jobs.retry)
    cancel = _awaited(Jobs.cancel)
    retry_all = _awaited(Jobs.retry_all)
    cancel_all = _awaited(Jobs.cancel_all)

    async def signal(
        self, job_id: int, name: str, payload: Any = None, *, connection: CallersConnection = None
    ) -> bool:
        if connection is None:
            return await in_thread(self._blocking.signal, job_id, name, payload)
        rows = await run_on_async(connection, signal_statement(job_id, name, payload))
        return self._blocking._signalled(job_id, rows)


class AsyncQueues(_Twin[Queues]):
    list = _awaited(Queues.list)
    pause = _awaited(Queues.pause)
    resume = _awaited(Queues.resume)


class AsyncSchedules(_Twin[Schedules]):
    get = _awaited(Schedules.get)
    list = _awaited(Schedules.list)
    create = _awaited(Schedules.create)
    edit = _awaited(Schedules.edit)
    pause = _awaited(Schedules.pause)
    resume = _awaited(Schedules.resume)
    delete = _awaited(Schedules.delete)
    trigger = _awaited(Schedules.trigger)
    backfill = _awaited(Schedules.backfill)
    apply = _awaited(Schedules.apply)
    export = _awaited(Schedules.export)
