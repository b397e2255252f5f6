"""The one connection of a node's loop. Any error drops it, and the next call opens another."""

import math
from collections.abc import Sequence
from typing import Any

import psycopg

from tickwell.settings import Settings
from tickwell.storage.connection import (
    AsyncConnection,
    Connection,
    Row,
    connect,
    connection_options,
    unreachable,
    was_demoted,
)
from tickwell.storage.server import DESCRIBE_SERVER, READ_COMMITTED, is_pooled, needs_read_committed


def _application_name(purpose: str) -> str:
    # `tickwell.evict_stalled_nodes` knows these sessions by this prefix.
    return f"tickwell-node {purpose}"


def _set_deadline(patience: float) -> str:
    """Has the server give up just before we do. It would not notice us hang up, and might commit a claim much later."""
    return f"set statement_timeout = {min(round(patience * 900), 2**31 - 1)}"


def _refuse_demoted(connection: Connection | AsyncConnection) -> None:
    if was_demoted(connection):
        raise psycopg.errors.ReadOnlySqlTransaction("the server has become read-only")


class Session:
    """`patience` shortens the wait for a silent server, for a loop that has a lease to keep."""

    def __init__(self, settings: Settings, purpose: str, *, patience: float = math.inf) -> None:
        self._patience = min(patience, settings.database_timeout)
        self._settings = settings
        self._purpose = purpose
        self._connection: Connection | None = None
        self.pooled = False

    @property
    def is_open(self) -> bool:
        return self._connection is not None

    def open(self) -> Connection:
        if self._connection is None:
            self._connection = connect(self._settings.dsn, _application_name(self._purpose), self._patience)
            (server,) = self.rows(DESCRIBE_SERVER)
            self.pooled = is_pooled(server, self._connection.info.backend_pid)
            if needs_read_committed(server, self.pooled):
                self.rows(READ_COMMITTED)
            if not self.pooled:
                self.rows(_set_deadline(self._patience))
                self._connection.prepare_threshold = 1
        return self._connection

    def rows(self, query: str, parameters: Sequence[Any] | None = None) -> list[Row]:
        try:
            connection = self.open()
            cursor = connection.execute(query.encode(), parameters)
            _refuse_demoted(connection)
            return [] if cursor.rownumber is None else cursor.fetchall()
        except BaseException:
            self.close()
            raise

    def value(self, query: str, parameters: Sequence[Any] | None = None) -> Any:
        return self.rows(query, parameters)[0][0]

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()


class AsyncSession:
    def __init__(self, settings: Settings, purpose: str) -> None:
        self._settings = settings
        self._purpose = purpose
        self._connection: AsyncConnection | None = None
        self.pooled = False

    async def open(self) -> AsyncConnection:
        if self._connection is None:
            dsn = self._settings.dsn
            try:
                self._connection = await AsyncConnection.connect(
                    **connection_options(dsn, _application_name(self._purpose))
                )
            except psycopg.Error as error:
                raise unreachable(dsn, error) from None
            self._connection.patience = self._settings.database_timeout
            (server,) = await self.rows(DESCRIBE_SERVER)
            self.pooled = is_pooled(server, self._connection.info.backend_pid)
            if needs_read_committed(server, self.pooled):
                await self.rows(READ_COMMITTED)
            if not self.pooled:
                await self.rows(_set_deadline(self._settings.database_timeout))
                self._connection.prepare_threshold = 1
        return self._connection

    async def rows(self, query: str, parameters: Sequence[Any] | None = None) -> list[Row]:
        try:
            connection = await self.open()
            cursor = await connection.execute(query.encode(), parameters, binary=parameters is not None)
            _refuse_demoted(connection)
            return [] if cursor.rownumber is None else await cursor.fetchall()
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await connection.close()
