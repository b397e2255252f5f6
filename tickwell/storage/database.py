"""A pool of connections for callers that come and go: clients, handlers, the web server."""

import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import psycopg
from psycopg.rows import dict_row
from psycopg_pool import ConnectionPool, PoolClosed, PoolTimeout, TooManyRequests

from tickwell.errors import DatabaseUnavailable
from tickwell.storage.connection import (
    Connection,
    Row,
    connect,
    connection_options,
    is_outage,
    unreachable,
    was_demoted,
    was_hung_up,
)
from tickwell.storage.schema import require_schema
from tickwell.storage.server import is_proxied

Parameters = Sequence[Any] | Mapping[str, Any] | None
T = TypeVar("T")

_DEADLOCKS_TO_OUTLAST = 5
_PREPARE_ON_REQUEST = {"prepare_threshold": sys.maxsize}


class Database:
    """Opens on first use, and starts afresh after an outage or a fork.

    `patience` bounds the server's silence during a query, and `wait` the time spent queueing for a
    connection. Beyond `max_waiting` queued callers (0 for no limit), the next is refused at once.
    """

    def __init__(
        self, dsn: str, *, size: int = 10, patience: float = 30, wait: float = 30, max_waiting: int = 0
    ) -> None:
        self.dsn = dsn
        self._size = size
        self._patience = patience
        self._wait = wait
        self._max_waiting = max_waiting
        self._pool: ConnectionPool[Connection] | None = None
        self._lent: set[Connection] = set()
        self._opening = threading.Lock()
        self._last_failure: tuple[float, str] = (0, "")
        self._pid = os.getpid()

    @contextmanager
    def connection(self) -> Iterator[Connection]:
        """Lend an autocommit connection. Losing the server raises DatabaseUnavailable."""
        pool, connection = self._borrow()
        connection.patience = self._patience
        self._lent.add(connection)
        try:
            yield connection
            if not connection.closed and was_demoted(connection):
                self._discard(pool)
        except psycopg.Error as error:
            if not is_outage(error, connection):
                raise
            self._discard(pool)
            raise unreachable(self.dsn, error) from error
        finally:
            self._lent.discard(connection)
            pool.putconn(connection)

    @contextmanager
    def transaction(self, actor: str | None = None) -> Iterator[Connection]:
        """Lend a connection inside a transaction, whose changes the audit log credits to `actor`."""
        with self.connection() as connection, connection.transaction():
            connection.execute("set transaction isolation level read committed")
            if actor is not None:
                connection.execute("select set_config('tickwell.actor', %s, true)", (actor,))
            yield connection

    def rows(self, query: str, parameters: Parameters = None, *, prepare: bool = False) -> list[Row]:
        """`prepare` is for a hot statement whose plan does not depend on its values. A proxy turns it off."""
        try:
            return self._rows(query, parameters, prepare)
        except DatabaseUnavailable as error:
            # A demoted server wrote nothing, so the new primary can safely be asked.
            if isinstance(error.__cause__, psycopg.errors.ReadOnlySqlTransaction):
                return self._rows(query, parameters)
            raise
        except psycopg.errors.SerializationFailure:
            # The server's default is stricter than these statements need. Saying so costs, so it is said only now.
            return self.rows_as(None, query, parameters)

    def rows_as(self, actor: str | None, query: str, parameters: Parameters = None) -> list[Row]:
        return self.transact(actor, lambda connection: connection.execute(query.encode(), parameters).fetchall())

    def transact(self, actor: str | None, work: Callable[[Connection], T]) -> T:
        """Do `work` in a transaction, and again if that was chosen to end a deadlock with somebody's own."""
        for _ in range(_DEADLOCKS_TO_OUTLAST):
            with suppress(psycopg.errors.DeadlockDetected), self.transaction(actor) as connection:
                return work(connection)
        with self.transaction(actor) as connection:
            return work(connection)

    def records(self, query: str, parameters: Parameters = None) -> list[dict[str, Any]]:
        with self.connection() as connection:
            return connection.cursor(row_factory=dict_row).execute(query.encode(), parameters).fetchall()

    def close(self) -> None:
        if self._pool is not None and self._pid == os.getpid():
            self._discard(self._pool)

    def _rows(self, query: str, parameters: Parameters, prepare: bool = False) -> list[Row]:
        with self.connection() as connection:
            cursor = connection.execute(query.encode(), parameters, prepare=prepare)
            return [] if cursor.rownumber is None else cursor.fetchall()

    def _borrow(self) -> tuple[ConnectionPool[Connection], Connection]:
        deadline = time.monotonic() + self._wait
        while True:
            pool = self._open()
            try:
                connection = pool.getconn(timeout=min(2, self._wait))
                if not was_hung_up(connection.pgconn):
                    return pool, connection
                self._discard(pool)
                pool.putconn(connection)
            except PoolClosed:
                pass
            except TooManyRequests:
                break
            except PoolTimeout:
                # With none lent out, the pool is failing to connect. Opening it again reports why.
                if not self._lent:
                    self._discard(pool)
            if time.monotonic() >= deadline:
                break
        raise DatabaseUnavailable(f"All {self._size} database connections are busy. Try again.", code="OVERLOADED")

    def _open(self) -> ConnectionPool[Connection]:
        if self._pid != os.getpid():
            self._pid, self._pool, self._lent, self._opening = os.getpid(), None, set(), threading.Lock()
        if (pool := self._pool) is not None:
            return pool
        asked_at = time.monotonic()
        with self._opening:
            if self._pool is None:
                # Callers that queued behind a failed try share its answer, or each would wait in turn.
                if self._last_failure[0] > asked_at:
                    raise DatabaseUnavailable(self._last_failure[1])
                try:
                    proxied = self._probe()
                except DatabaseUnavailable as error:
                    self._last_failure = (time.monotonic(), str(error))
                    raise
                self._pool = ConnectionPool(
                    connection_class=Connection,
                    kwargs=connection_options(self.dsn, "tickwell") | ({} if proxied else _PREPARE_ON_REQUEST),
                    min_size=0,
                    max_size=self._size,
                    max_waiting=self._max_waiting,
                    max_idle=60,
                    reconnect_timeout=1,
                    num_workers=1,
                    open=True,
                )
                self._finalizer = weakref.finalize(self, _close_pool, self._pool, self._pid)
            return self._pool

    def _probe(self) -> bool:
        """The pool connects in the background and keeps the reason for a failure to itself.

        Returns whether there is a proxy on the way.
        """
        with connect(self.dsn, patience=min(self._patience, 10)) as connection:
            try:
                require_schema(connection)
                return is_proxied(connection)
            except psycopg.OperationalError as error:
                raise unreachable(self.dsn, error) from None

    def _discard(self, pool: ConnectionPool[Connection]) -> None:
        if self._pool is pool:
            self._finalizer.detach()
            self._pool = None
        pool.close(timeout=0.2)


def _close_pool(pool: ConnectionPool[Connection], owner: int) -> None:
    if owner == os.getpid():
        pool.close(timeout=0.2)
