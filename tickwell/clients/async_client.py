"""The client for asyncio."""

import asyncio
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, Unpack

from tickwell.clients.client import Client
from tickwell.clients.connections import CallersConnection, run_on_async
from tickwell.clients.enqueue import enqueue_statement
from tickwell.clients.new_job import Enqueued, EnqueueOptions, KnownApp, NewJob, after_hooks, make_job
from tickwell.storage.threads import in_thread
from tickwell.values.durations import Duration

if TYPE_CHECKING:
    from tickwell.clients.awaited import AsyncJobs, AsyncQueues, AsyncSchedules


class AsyncClient:
    """Client for asyncio. It is tied to no event loop: its own connections are used from threads."""

    def __init__(self, dsn: str | None = None, *, app: KnownApp | None = None, actor: str = "python") -> None:
        self._client = Client(dsn, app=app, actor=actor)

    @classmethod
    def sharing(cls, client: Client) -> Self:
        """An AsyncClient on the connections of `client`."""
        twin = cls.__new__(cls)
        twin._client = client
        return twin

    async def enqueue(
        self,
        job_type: str,
        payload: Any = None,
        *,
        connection: CallersConnection = None,
        **options: Unpack[EnqueueOptions],
    ) -> Enqueued:
        return (await self.enqueue_many([make_job(job_type, payload, options)], connection=connection))[0]

    async def enqueue_many(self, jobs: Iterable[NewJob], *, connection: CallersConnection = None) -> list[Enqueued]:
        return await self._send(after_hooks(jobs, self._client._app), connection)

    async def wait(self, job_id: int, timeout: Duration | None = None) -> Any:
        from tickwell.clients.results import NOT_YET, pauses, read_result

        for pause in pauses(job_id, timeout):
            await asyncio.sleep(pause)
            if (result := await in_thread(read_result, self._client._database, job_id)) is not NOT_YET:
                return result

    @property
    def jobs(self) -> "AsyncJobs":
        from tickwell.clients.awaited import AsyncJobs

        return AsyncJobs(self._client.jobs)

    @property
    def queues(self) -> "AsyncQueues":
        from tickwell.clients.awaited import AsyncQueues

        return AsyncQueues(self._client.queues)

    @property
    def schedules(self) -> "AsyncSchedules":
        from tickwell.clients.awaited import AsyncSchedules

        return AsyncSchedules(self._client.schedules)

    async def close(self) -> None:
        await in_thread(self._client.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _send(self, jobs: list[NewJob], connection: CallersConnection) -> list[Enqueued]:
        if connection is None or not jobs:
            return await in_thread(self._client._send, jobs, None)
        statement = enqueue_statement(jobs, self._client._job_types, commits_at_once=False)
        return self._client._announce(jobs, statement.queues, await run_on_async(connection, statement))
