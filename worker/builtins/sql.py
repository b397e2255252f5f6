"""The job type `sql`: a statement, on a connection string of its own and never on Tickwell's."""

import asyncio
from typing import Annotated, Any

import psycopg
from pydantic import Field

from tickwell.handlers.failures import JobFailure, PermanentFailure
from tickwell.handlers.job import Job
from tickwell.storage.connection import describe_error
from tickwell.values.durations import format_duration
from tickwell.worker.builtins.fields import SecretName, StrictPayload, Timeout, secret

Scalar = str | int | float | bool | None


class Statement(StrictPayload):
    sql: Annotated[str, Field(min_length=1)]
    params: list[Scalar] | None = None
    connection_secret: SecretName = "SQL"
    timeout: Timeout | None = None


async def sql(job: Job[Statement]) -> dict[str, Any]:
    statement = job.payload
    async with await _connect(statement.connection_secret) as connection:
        try:
            # Cancelling the wait makes psycopg cancel the statement on the server.
            async with asyncio.timeout(statement.timeout):
                cursor = await connection.execute(statement.sql.encode(), statement.params)
        except TimeoutError:
            raise JobFailure(f"Cancelled after {format_duration(statement.timeout or 0)}.", code="TIMEOUT") from None
        except (
            psycopg.errors.SerializationFailure,
            psycopg.errors.DeadlockDetected,
            psycopg.errors.LockNotAvailable,
        ) as error:
            raise JobFailure(describe_error(error), code="SQL_FAILED") from None
        except psycopg.Error as error:
            # Also a lost connection: the statement may have committed, so a person must decide.
            raise PermanentFailure(describe_error(error), code="SQL_FAILED") from None
        while cursor.nextset():
            pass
        return {"status": cursor.statusmessage, "rows": max(cursor.rowcount, 0)}


async def _connect(name: str) -> psycopg.AsyncConnection[Any]:
    try:
        return await psycopg.AsyncConnection.connect(
            secret(name), autocommit=True, connect_timeout=10, client_encoding="utf8"
        )
    except psycopg.OperationalError as error:
        raise JobFailure(describe_error(error), code="NETWORK_ERROR") from None
    except psycopg.ProgrammingError:
        # libpq's complaint would quote the secret.
        raise JobFailure(f"The secret {name} is not a PostgreSQL address.", code="SECRET_INVALID") from None
