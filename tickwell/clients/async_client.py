"""The client for asyncio."""

import asyncio
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, Unpack

import psycopg
from psycopg.rows import tuple_row

from tickwell.clients.client import Client, KnownApp, wrong_connection
from tickwell.clients.enqueue import enqueue_statement
from tickwell.clients.new_job import Enqueued, EnqueueOptions, NewJob
from tickwell.errors import SchemaError
from tickwell.storage.schema import NO_SCHEMA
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
        twin = cls()
        twin._client = client
        return twin

    async def enqueue(
        self,
        job_type: str,
        payload: Any = None,
        *,
        connection: psycopg.AsyncConnection[Any] | None = None,
        **options: Unpack[EnqueueOptions],
    ) -> Enqueued:
        return (await self.enqueue_many([NewJob(job_type, payload, **options)], connection=connection))[0]

    async def enqueue_many(
        self, jobs: Iterable[NewJob], *, connection: psycopg.AsyncConnection[Any] | None = None
    ) -> list[Enqueued]:
        jobs = list(jobs)
        if connection is None or not jobs:
            return await in_thread(self._client.enqueue_many, jobs)
        if not isinstance(connection, psycopg.AsyncConnection):
            raise wrong_connection(connection, "AsyncConnection")
        statement = enqueue_statement(jobs, self._client._job_types, commits_at_once=False)
        async with psycopg.AsyncCursor(connection, row_factory=tuple_row) as cursor:
            try:
                await cursor.execute(statement.query.encode(), statement.parameters, prepare=False)
            except psycopg.errors.InvalidSchemaName:
                raise SchemaError(NO_SCHEMA) from None
            return self._client._announce(jobs, statement, await cursor.fetchall())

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
