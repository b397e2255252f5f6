"""The one connection of a node's loop. Any error but a lock's timeout drops it, and the next call opens another."""

import math
from collections.abc import Generator, Sequence
from typing import Any

import psycopg
import structlog
from psycopg import abc
from psycopg.adapt import Transformer
from psycopg.generators import execute
from psycopg.pq import Format

from tickwell.errors import SchemaError
from tickwell.settings import Settings
from tickwell.storage.connection import (
    AsyncConnection,
    Connection,
    Row,
    connect,
    raise_failure,
    statements,
    unwrap,
    was_demoted,
    wrap,
)
from tickwell.storage.server import describe_server
from tickwell.storage.threads import in_thread

# By this, and by the session's name, `tickwell.evict_stalled_nodes` knows a node's statement.
TAG = b"/* tickwell-node */ "
_EVICTIONS = {"TW001": "session.ended", "TW002": "session.not_ended"}


def _log_eviction(notice: psycopg.errors.Diagnostic) -> None:
    if event := _EVICTIONS.get(notice.sqlstate or ""):
        structlog.get_logger().warning(event, detail=notice.message_primary)


def _refuse_demoted(connection: Connection | AsyncConnection) -> None:
    if was_demoted(connection):
        raise psycopg.errors.ReadOnlySqlTransaction("the server has become read-only")


def _open(dsn: str, purpose: str, patience: float) -> tuple[Connection, bool]:
    """Returns the connection, and whether it goes through a pooler."""
    connection = connect(dsn, f"tickwell-node {purpose}", patience)
    try:
        server = describe_server(connection, dsn)
        # Limits count running jobs after taking a lock, which only works with a fresh snapshot for each statement.
        if server.pooled and server.isolation != "read committed":
            raise SchemaError(
                f"Transactions default to {server.isolation}, and a pooler cannot keep another setting. "
                "Run: ALTER ROLE <Tickwell's role> SET default_transaction_isolation = 'read committed'."
            )
        if not server.pooled:
            # The server gives up just before we do. It would not notice us hang up, and might commit a claim late.
            connection.execute(
                f"set statement_timeout = {min(round(patience * 900), 2**31 - 1)}; "
                "set default_transaction_isolation = 'read committed'; set client_min_messages = warning".encode()
            )
    except BaseException:
        connection.close()
        raise
    connection.prepare_threshold = None if server.proxied else 1
    connection.add_notice_handler(_log_eviction)
    return connection, server.pooled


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
            self._connection, self.pooled = _open(self._settings.dsn, self._purpose, self._patience)
        return self._connection

    def rows(self, query: str, parameters: Sequence[Any] | None = None) -> list[Row]:
        try:
            connection = self.open()
            cursor = connection.execute(TAG + query.encode(), parameters)
            _refuse_demoted(connection)
            return [] if cursor.rownumber is None else cursor.fetchall()
        except psycopg.errors.LockNotAvailable:
            raise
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
    """It speaks to libpq itself: a cursor would cost a claim as much as its ten jobs do."""

    def __init__(self, settings: Settings, purpose: str) -> None:
        self._settings = settings
        self._purpose = purpose
        self._connection: AsyncConnection | None = None
        self._may_prepare = False
        # By query: its name if it is prepared, its text for the server, and the loaders of its columns.
        self._known: dict[str, tuple[bytes | None, bytes, abc.Transformer]] = {}
        self.pooled = False

    async def open(self) -> AsyncConnection:
        if self._connection is None:
            patience = self._settings.database_timeout
            blocking, self.pooled = await in_thread(_open, self._settings.dsn, self._purpose, patience)
            self._connection = wrap(AsyncConnection, unwrap(blocking), patience)
            self._may_prepare, self._known = blocking.prepare_threshold is not None, {}
        return self._connection

    async def rows(self, query: str, parameters: Sequence[str | float | None] | None = None) -> list[Row]:
        """With no parameters, the query may be several statements, and gives no rows."""
        try:
            connection = self._connection or await self.open()
            rows = await connection.wait(self._run(connection, query, parameters))
            _refuse_demoted(connection)
            return rows
        except psycopg.errors.LockNotAvailable:
            raise
        except BaseException:
            await self.close()
            raise

    def _run(
        self, connection: AsyncConnection, query: str, parameters: Sequence[str | float | None] | None
    ) -> Generator[Any, Any, list[Row]]:
        pgconn = connection.pgconn
        if parameters is None:
            raise_failure((yield from statements(pgconn, TAG + query.encode())))
            return []
        if query not in self._known:
            text = TAG + (query % tuple(f"${place}" for place in range(1, len(parameters) + 1))).encode()
            name = f"tickwell_{len(self._known)}".encode() if self._may_prepare else None
            if name is not None:
                pgconn.send_prepare(name, text)
                raise_failure((yield from execute(pgconn)))
            self._known[query] = (name, text, Transformer(connection))
        name, text, loader = self._known[query]
        values = [None if value is None else str(value).encode() for value in parameters]
        if name is None:
            pgconn.send_query_params(text, values, result_format=Format.BINARY)
        else:
            pgconn.send_query_prepared(name, values, result_format=Format.BINARY)
        results = yield from execute(pgconn)
        raise_failure(results)
        loader.set_pgresult(results[0], set_loaders=loader.pgresult is None)
        return loader.load_rows(0, results[0].ntuples, tuple)

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await connection.close()
