"""`job.transaction()`: the handler's writes and the job's fenced completion, in one commit."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager, suppress

import psycopg
from psycopg.rows import tuple_row
from psycopg_pool import AsyncConnectionPool

from tickwell.errors import DatabaseUnavailable
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.failures import AttemptLost
from tickwell.settings import Settings
from tickwell.storage.connection import (
    AsyncConnection,
    Connection,
    Row,
    connection_options,
    is_outage,
    unreachable,
)
from tickwell.storage.database import Database
from tickwell.worker.statements import COMPLETE_IN_TRANSACTION, NAME_TRANSACTION

_RETRY_EVERY = 0.25


def require_current(attempt: Attempt) -> None:
    if attempt.stop_code is not None:
        raise AttemptLost(f"This attempt was stopped ({attempt.stop_code}), so it may write nothing.")


def _require_unused(attempt: Attempt) -> None:
    if attempt.committed:
        raise RuntimeError("job.transaction() completes the job, so an attempt can commit only one.")


def _first_statement(attempt: Attempt) -> bytes:
    return b"show transaction_read_only; " + NAME_TRANSACTION % (attempt.job_id, attempt.run)


def _require_writable(answer: Row | None) -> None:
    if answer == ("on",):
        raise psycopg.errors.ReadOnlySqlTransaction("the server is read-only")


def _require_completed(answer: Row | None) -> None:
    if answer != (True,):
        raise AttemptLost("This attempt was cancelled or lost its lease, so its transaction was rolled back.")


class Transactions:
    """While the database is away or every connection is busy, a handler waits: that is no failure of its own."""

    def __init__(
        self, settings: Settings, node: str, database: Database, loop: asyncio.AbstractEventLoop | None
    ) -> None:
        self._settings = settings
        self._node = node
        self._database = database
        self._loop = loop
        self._pool: AsyncConnectionPool[AsyncConnection] | None = None

    @contextmanager
    def blocking(self, attempt: Attempt) -> Iterator[Connection]:
        _require_unused(attempt)
        completed = False
        with ExitStack() as stack:
            while True:
                require_current(attempt)
                with suppress(DatabaseUnavailable):
                    connection = stack.enter_context(self._begin(attempt))
                    break
                time.sleep(_RETRY_EVERY)
            with self._lend(connection, attempt):
                yield connection
            require_current(attempt)
            cursor = connection.execute(COMPLETE_IN_TRANSACTION, (self._node, attempt.job_id, attempt.run))
            _require_completed(cursor.fetchone())
            completed = True
        attempt.committed = completed

    @asynccontextmanager
    async def awaited(self, attempt: Attempt) -> AsyncIterator[AsyncConnection]:
        _require_unused(attempt)
        completed = False
        async with AsyncExitStack() as stack:
            while True:
                require_current(attempt)
                with suppress(DatabaseUnavailable):
                    connection = await stack.enter_async_context(self._begin_async(attempt))
                    break
                await asyncio.sleep(_RETRY_EVERY)
            with self._lend(connection, attempt):
                yield connection
            require_current(attempt)
            cursor = await connection.execute(COMPLETE_IN_TRANSACTION, (self._node, attempt.job_id, attempt.run))
            _require_completed(await cursor.fetchone())
            completed = True
        attempt.committed = completed

    async def close(self) -> None:
        if self._pool is not None:
            await self._pool.close(timeout=0.2)

    @contextmanager
    def _lend(self, connection: Connection | AsyncConnection, attempt: Attempt) -> Iterator[None]:
        """The handler's own queries may take as long as they like, until its attempt is stopped."""
        connection.patience = math.inf
        connection.abandoned = lambda: attempt.stop_code is not None
        try:
            yield
        finally:
            # A commit may run deferred triggers, or wait for a standby.
            connection.patience = 3 * self._settings.database_timeout
            connection.abandoned = None
            connection.row_factory = tuple_row

    @contextmanager
    def _begin(self, attempt: Attempt) -> Iterator[Connection]:
        with self._database.connection() as connection, connection.transaction():
            _require_writable(connection.execute(_first_statement(attempt)).fetchone())
            yield connection

    @asynccontextmanager
    async def _begin_async(self, attempt: Attempt) -> AsyncIterator[AsyncConnection]:
        # A pool belongs to one event loop. A handler on a loop of its own gets a connection of its own.
        pool = await self._open_pool() if asyncio.get_running_loop() is self._loop else None
        connection = await self._connect(pool)
        connection.patience = self._settings.database_timeout
        try:
            async with connection.transaction():
                cursor = await connection.execute(_first_statement(attempt))
                _require_writable(await cursor.fetchone())
                yield connection
        except psycopg.Error as error:
            if not is_outage(error, connection):
                raise
            await connection.close()
            if pool is not None:
                await pool.drain()
            raise unreachable(self._settings.dsn, error) from error
        finally:
            await (connection.close() if pool is None else pool.putconn(connection))

    async def _connect(self, pool: AsyncConnectionPool[AsyncConnection] | None) -> AsyncConnection:
        try:
            if pool is not None:
                return await pool.getconn(timeout=2)
            return await AsyncConnection.connect(**connection_options(self._settings.dsn, "tickwell"))
        except psycopg.OperationalError as error:
            raise unreachable(self._settings.dsn, error) from None

    async def _open_pool(self) -> AsyncConnectionPool[AsyncConnection]:
        if self._pool is None:
            self._pool = AsyncConnectionPool(
                connection_class=AsyncConnection,
                kwargs=connection_options(self._settings.dsn, "tickwell"),
                min_size=0,
                max_size=self._settings.pool_size,
                max_idle=60,
                reconnect_timeout=1,
                open=False,
            )
        await self._pool.open()
        return self._pool
