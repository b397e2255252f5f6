"""`job.transaction()`: the handler's writes and the job's fenced completion, in one commit."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager, suppress

import psycopg
from psycopg.rows import tuple_row
from psycopg_pool import AsyncConnectionPool, PoolTimeout

from tickwell.attempt import Attempt
from tickwell.errors import AttemptLost, DatabaseUnavailable
from tickwell.settings import Settings
from tickwell.storage.attempts import COMPLETE_IN_TRANSACTION, NAME_TRANSACTION
from tickwell.storage.connection import AsyncConnection, Connection, Row, connection_options, is_outage, unreachable
from tickwell.storage.database import Database, was_hung_up


def require_current(attempt: Attempt) -> None:
    if attempt.stop_code is not None:
        raise AttemptLost(f"This attempt was stopped ({attempt.stop_code}), so it may write nothing.")


def _require_unused(attempt: Attempt) -> None:
    if attempt.committed:
        raise RuntimeError("job.transaction() completes the job, so an attempt can commit only one.")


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
        with ExitStack() as stack:
            connection = self._borrow(stack, attempt)
            stack.callback(setattr, connection, "row_factory", tuple_row)
            completed = False
            with connection.transaction():
                connection.execute(NAME_TRANSACTION % (attempt.job_id, attempt.run))
                # The handler's own queries may take as long as they like.
                connection.patience = math.inf
                try:
                    yield connection
                finally:
                    connection.patience = 3 * self._settings.database_timeout
                require_current(attempt)
                cursor = connection.cursor(row_factory=tuple_row)
                cursor.execute(COMPLETE_IN_TRANSACTION, (self._node, attempt.job_id, attempt.run))
                _require_completed(cursor.fetchone())
                completed = True
            attempt.committed = completed

    @asynccontextmanager
    async def awaited(self, attempt: Attempt) -> AsyncIterator[AsyncConnection]:
        _require_unused(attempt)
        async with AsyncExitStack() as stack:
            connection = await self._borrow_async(stack, attempt)
            stack.callback(setattr, connection, "row_factory", tuple_row)
            connection.patience = 3 * self._settings.database_timeout
            completed = False
            try:
                async with connection.transaction():
                    await connection.execute(NAME_TRANSACTION % (attempt.job_id, attempt.run))
                    connection.patience = math.inf
                    try:
                        yield connection
                    finally:
                        connection.patience = 3 * self._settings.database_timeout
                    require_current(attempt)
                    cursor = connection.cursor(row_factory=tuple_row)
                    await cursor.execute(COMPLETE_IN_TRANSACTION, (self._node, attempt.job_id, attempt.run))
                    _require_completed(await cursor.fetchone())
                    completed = True
            except psycopg.Error as error:
                if not is_outage(error, connection):
                    raise
                if self._pool is not None and asyncio.get_running_loop() is self._loop:
                    await self._pool.drain()
                raise unreachable(self._settings.dsn, error) from error
            attempt.committed = completed

    async def close(self) -> None:
        if self._pool is not None:
            await self._pool.close(timeout=0.2)

    def _borrow(self, stack: ExitStack, attempt: Attempt) -> Connection:
        while True:
            require_current(attempt)
            with suppress(DatabaseUnavailable):
                return stack.enter_context(self._database.connection())
            time.sleep(0.25)

    async def _borrow_async(self, stack: AsyncExitStack, attempt: Attempt) -> AsyncConnection:
        # A pool belongs to one event loop. A handler on a loop of its own gets a connection of its own.
        if asyncio.get_running_loop() is not self._loop:
            options = connection_options(self._settings.dsn, "tickwell")
            return await stack.enter_async_context(await AsyncConnection.connect(**options))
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
        while True:
            require_current(attempt)
            with suppress(PoolTimeout):
                connection = await self._pool.getconn(timeout=2)
                if not was_hung_up(connection):
                    stack.push_async_callback(self._pool.putconn, connection)
                    return connection
                await connection.close()
                await self._pool.putconn(connection)
