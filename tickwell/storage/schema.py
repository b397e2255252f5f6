"""Applying the migrations, and checking that a server can run this version."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import psycopg

from tickwell.errors import SchemaError
from tickwell.storage.connection import Connection, Row, connect, describe_error, is_outage, unreachable

_APPLIED = "select version from tickwell.schema_migrations"

_CREATE_LEDGER = """
    create table if not exists tickwell.schema_migrations (
        version     int primary key,
        name        text not null,
        applied_at  timestamptz not null default now()
    )
"""

DESCRIBE_SERVER = """
    select pg_backend_pid(), current_setting('default_transaction_isolation'),
           to_regclass('tickwell.schema_migrations') is not null
"""

# Limits count running jobs after taking a lock, which only works with a fresh snapshot for each statement.
READ_COMMITTED = "set default_transaction_isolation = 'read committed'"


@dataclass(frozen=True)
class Migration:
    version: int
    name: str

    def sql(self) -> bytes:
        return files("tickwell.migrations").joinpath(f"{self.name}.sql").read_bytes()


@cache
def migrations() -> list[Migration]:
    names = sorted(file.name for file in files("tickwell.migrations").iterdir() if file.name.endswith(".sql"))
    return [Migration(int(name.partition("_")[0]), name.removesuffix(".sql")) for name in names]


def missing_migrations(connection: Connection) -> list[Migration]:
    """What this version needs and the database lacks. Migrations of a later version do not matter."""
    has_ledger = connection.execute(DESCRIBE_SERVER).fetchall()[0][2]
    applied = {version for (version,) in connection.execute(_APPLIED)} if has_ledger else set()
    return [migration for migration in migrations() if migration.version not in applied]


def migrate(dsn: str) -> list[str]:
    """Apply what is missing, all or nothing, and return the names. Any number of processes may race."""
    with connect(dsn, "tickwell migrate") as connection:
        try:
            _require_supported_server(connection)
            return _apply_missing(connection) if missing_migrations(connection) else []
        except psycopg.Error as error:
            if is_outage(error, connection):
                raise unreachable(dsn, error) from None
            raise SchemaError(f"The migration failed and changed nothing: {describe_error(error)}.") from None


def _apply_missing(connection: Connection) -> list[str]:
    with connection.transaction():
        connection.execute("set transaction isolation level read committed")
        # A racer that freezes must not keep the others out for ever.
        connection.execute("set local idle_in_transaction_session_timeout = '30s'")
        connection.execute("select pg_advisory_xact_lock(hashtext('tickwell.migrate'), 0)")
        # IF NOT EXISTS would still demand the right to create schemas.
        if not connection.execute("select from pg_namespace where nspname = 'tickwell'").rowcount:
            connection.execute("create schema tickwell")
        connection.execute(_CREATE_LEDGER)
        missing = missing_migrations(connection)
        for migration in missing:
            connection.execute(migration.sql())
            connection.execute(
                "insert into tickwell.schema_migrations (version, name) values (%s, %s)",
                (migration.version, migration.name),
            )
    return [migration.name for migration in missing]


def _require_supported_server(connection: Connection) -> None:
    if connection.info.server_version < 14_00_00:
        raise SchemaError(f"Tickwell needs PostgreSQL 14 or later; this is {connection.info.server_version // 10000}.")
    encoding = connection.info.parameter_status("server_encoding")
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise SchemaError(f"This database's encoding is {encoding}. Create one with ENCODING 'UTF8'.")


def require_schema(connection: Connection) -> None:
    try:
        missing = missing_migrations(connection)
    except psycopg.errors.InsufficientPrivilege as error:
        raise SchemaError(
            f"This role may not use Tickwell's tables: {describe_error(error)}. Grant it access."
        ) from None
    if len(missing) == len(migrations()):
        raise SchemaError("This database has no Tickwell schema. Run `tickwell migrate`.")
    if missing:
        raise SchemaError(f"The Tickwell schema is too old: it lacks {missing[0].name}. Run `tickwell migrate`.")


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
