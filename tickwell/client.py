"""Enqueueing jobs, and the way in to everything that an operator can do from Python."""

import asyncio
import logging
import sys
import time
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, Unpack

import psycopg
from psycopg.rows import tuple_row

from tickwell.durations import Duration
from tickwell.errors import EnqueueError, SchemaError
from tickwell.new_job import Enqueued, EnqueueOptions, NewJob
from tickwell.redis_link import WakeUpSender
from tickwell.storage.connection import Row
from tickwell.storage.database import Database
from tickwell.storage.enqueue import Statement, enqueue_statement

if TYPE_CHECKING:
    from tickwell.app import App
    from tickwell.jobs import Jobs
    from tickwell.queues import Queues
    from tickwell.schedules import Schedules
    from tickwell.settings import Settings

_NO_SCHEMA = "This database has no Tickwell schema. Run `tickwell migrate`."
_library_log = logging.getLogger("tickwell")


class Client:
    """Safe to share among threads and across a fork. Connects on first use, to DATABASE_URL by default.

    With `app`, payloads are checked against its models, and jobs take their type's queue and priority.
    `actor` is the name that the audit log gives to this client's changes.
    """

    def __init__(self, dsn: str | None = None, *, app: "App | None" = None, actor: str = "python") -> None:
        self._dsn = dsn
        self._job_types = {} if app is None else app.job_types
        self._actor = actor

    def enqueue(
        self,
        job_type: str,
        payload: Any = None,
        *,
        connection: psycopg.Connection[Any] | None = None,
        **options: Unpack[EnqueueOptions],
    ) -> Enqueued:
        """Add a job. With `connection`, it commits or rolls back with the caller's transaction."""
        return self.enqueue_many([NewJob(job_type, payload, **options)], connection=connection)[0]

    def enqueue_many(
        self, jobs: Iterable[NewJob], *, connection: psycopg.Connection[Any] | None = None
    ) -> list[Enqueued]:
        """Add all of the jobs or none, in one statement. The answers are in the same order."""
        jobs = list(jobs)
        if not jobs:
            return []
        statement = enqueue_statement(jobs, self._job_types, commits_at_once=connection is None)
        if connection is None:
            rows = self._database.rows(statement.query, statement.parameters)
        elif isinstance(connection, psycopg.Connection):
            # A cursor of our own, whatever factories the caller or its framework has set.
            with psycopg.Cursor(connection, row_factory=tuple_row) as cursor:
                try:
                    rows = cursor.execute(statement.query.encode(), statement.parameters, prepare=False).fetchall()
                except psycopg.errors.InvalidSchemaName:
                    raise SchemaError(_NO_SCHEMA) from None
        else:
            raise _wrong_connection(connection, "Connection")
        return self._announce(jobs, statement, rows)

    def wait(self, job_id: int, timeout: Duration | None = None) -> Any:
        """Return the job's result once it is done. Raises JobNotDone if it ends otherwise, or TimeoutError."""
        from tickwell.results import NOT_YET, pauses, read_result

        for pause in pauses(job_id, timeout):
            time.sleep(pause)
            if (result := read_result(self._database, job_id)) is not NOT_YET:
                return result

    @cached_property
    def jobs(self) -> "Jobs":
        from tickwell.jobs import Jobs

        return Jobs(self._database, actor=self._actor)

    @cached_property
    def queues(self) -> "Queues":
        from tickwell.queues import Queues

        return Queues(self._database, actor=self._actor)

    @cached_property
    def schedules(self) -> "Schedules":
        from tickwell.schedules import Schedules

        return Schedules(self._database, actor=self._actor)

    def close(self) -> None:
        """Close the connections. Using the client again reopens them."""
        if "_database" in vars(self):
            self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @cached_property
    def _settings(self) -> "Settings":
        from tickwell.settings import load_settings

        return load_settings(database_url=self._dsn)

    @cached_property
    def _database(self) -> Database:
        settings = self._settings
        # An enqueue may wait on another transaction's key, and a bulk change takes a while.
        return Database(settings.dsn, size=settings.pool_size, patience=3 * settings.database_timeout)

    @cached_property
    def _wake_ups(self) -> WakeUpSender | None:
        url = self._settings.redis_url
        return WakeUpSender(url.get_secret_value()) if url else None

    def _announce(self, jobs: Sequence[NewJob], statement: Statement, rows: list[Row]) -> list[Enqueued]:
        if self._wake_ups is not None:
            self._wake_ups.send(statement.queues)
        # A library prints nothing unasked, which an unconfigured structlog would.
        structlog = sys.modules.get("structlog")
        if structlog is not None and structlog.is_configured():
            log = structlog.get_logger().bind()
            for job, (job_id, created) in zip(jobs, rows, strict=True):
                log.info("job.enqueued", job_id=job_id, job_type=job.job_type, created=created)
        elif _library_log.isEnabledFor(logging.INFO):
            for job, (job_id, created) in zip(jobs, rows, strict=True):
                _library_log.info("job.enqueued job_id=%d job_type=%r created=%s", job_id, job.job_type, created)
        return list(map(Enqueued._make, rows))


class AsyncClient:
    """Client for asyncio. It is tied to no event loop: its own connections are used from threads."""

    def __init__(self, dsn: str | None = None, *, app: "App | None" = None, actor: str = "python") -> None:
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
            return await asyncio.to_thread(self._client.enqueue_many, jobs)
        if not isinstance(connection, psycopg.AsyncConnection):
            raise _wrong_connection(connection, "AsyncConnection")
        statement = enqueue_statement(jobs, self._client._job_types, commits_at_once=False)
        async with psycopg.AsyncCursor(connection, row_factory=tuple_row) as cursor:
            try:
                await cursor.execute(statement.query.encode(), statement.parameters, prepare=False)
            except psycopg.errors.InvalidSchemaName:
                raise SchemaError(_NO_SCHEMA) from None
            return self._client._announce(jobs, statement, await cursor.fetchall())

    async def wait(self, job_id: int, timeout: Duration | None = None) -> Any:
        from tickwell.results import NOT_YET, pauses, read_result

        for pause in pauses(job_id, timeout):
            await asyncio.sleep(pause)
            if (result := await asyncio.to_thread(read_result, self._client._database, job_id)) is not NOT_YET:
                return result

    @property
    def jobs(self) -> "Awaited":
        return Awaited(self._client.jobs)

    @property
    def queues(self) -> "Awaited":
        return Awaited(self._client.queues)

    @property
    def schedules(self) -> "Awaited":
        return Awaited(self._client.schedules)

    async def close(self) -> None:
        await asyncio.to_thread(self._client.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


class Awaited:
    """The methods of a blocking object, as coroutines."""

    def __init__(self, blocking: object) -> None:
        self._blocking = blocking

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._blocking, name)

        async def call(*args: Any, **kwargs: Any) -> Any:
            return await asyncio.to_thread(method, *args, **kwargs)

        return call


def _wrong_connection(given: object, wanted: str) -> EnqueueError:
    kind = f"{type(given).__module__}.{type(given).__name__}"
    return EnqueueError(f"connection must be a psycopg 3 {wanted}, not {kind}. Pass the driver's own connection.")
