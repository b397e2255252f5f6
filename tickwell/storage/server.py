"""What stands between a connection and the server."""

import secrets
import time
from dataclasses import dataclass
from functools import lru_cache

import psycopg

from tickwell.errors import DatabaseUnavailable
from tickwell.storage.connection import Connection, connect

_ASK_AGAIN_AFTER = 300


@dataclass(frozen=True)
class Server:
    proxied: bool
    # The proxy hands its server connections from client to client, so no session state can be relied on.
    pooled: bool
    isolation: str


def is_proxied(connection: Connection) -> bool:
    """A proxy tells its clients a process id of its own making."""
    return connection.execute("select pg_backend_pid()").fetchone() != (connection.info.backend_pid,)


def describe_server(connection: Connection, dsn: str) -> Server:
    proxied = is_proxied(connection)
    isolation = connection.execute("show default_transaction_isolation").fetchall()[0][0]
    return Server(proxied, proxied and not _keeps_sessions(dsn, time.monotonic() // _ASK_AGAIN_AFTER), isolation)


@lru_cache(maxsize=8)
def _keeps_sessions(dsn: str, _period: float) -> bool:
    """The proof is a notification that reaches an idle client. A pooler is mostly told apart before it sees LISTEN."""
    try:
        with connect(dsn, patience=2) as listener, connect(dsn, patience=2) as sender:
            for connection in (listener, sender):
                # PgBouncer keeps this one for each client, while RDS Proxy answers any SET by keeping the session.
                connection.execute("set application_name = 'tickwell probe'")
            pids = [each.execute("select pg_backend_pid()").fetchone() for each in [listener, listener, sender] * 2]
            if len(set(pids)) != 2 or len({pids[0], pids[1], pids[3], pids[4]}) != 1 or pids[2] != pids[5]:
                return False
            channel = f"tickwell_probe_{secrets.token_hex(8)}"
            listener.execute(f"listen {channel}".encode())
            sender.execute(f"notify {channel}".encode())
            heard = list(listener.notifies(timeout=1, stop_after=1))
            listener.execute(f"unlisten {channel}".encode())
            return bool(heard)
    except (psycopg.Error, DatabaseUnavailable):
        return False
