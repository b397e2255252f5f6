"""What kind of server a connection has reached."""

from tickwell.errors import SchemaError
from tickwell.storage.connection import Row

DESCRIBE_SERVER = "select pg_backend_pid(), current_setting('default_transaction_isolation')"

# Limits count running jobs after taking a lock, which only works with a fresh snapshot for each statement.
READ_COMMITTED = "set default_transaction_isolation = 'read committed'"


def is_pooled(server: Row, advertised_pid: int) -> bool:
    """A pooler tells its clients a process id of its own making. `server` is a row of DESCRIBE_SERVER."""
    return bool(server[0] != advertised_pid)


def needs_read_committed(server: Row, pooled: bool) -> bool:
    if server[1] != "read committed" and pooled:
        raise SchemaError(
            f"Transactions default to {server[1]}, and a pooler cannot keep another setting. "
            "Run: ALTER ROLE <Tickwell's role> SET default_transaction_isolation = 'read committed'."
        )
    return bool(server[1] != "read committed")
