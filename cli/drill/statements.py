"""What the drill asks of its throwaway database."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import psycopg
from psycopg.types.json import Jsonb

from tickwell.storage.connection import Connection, Row, connect

# It has no unique key, so a write that is made twice shows.
_CREATE_DEPOSITS = "create table drill_deposits (key text not null, amount bigint not null)"
DEPOSIT = "insert into drill_deposits (key, amount) values (%s, %s)"


@dataclass(frozen=True, slots=True)
class StoredJob:
    id: int
    key: str | None
    status: str
    attempts: int
    claims: int
    schedule: str | None
    tick: float | None
    created_at: float
    finished_at: float | None
    result: Any


class DrillDatabase:
    """Instants are Unix seconds. The server shares the drill's clock."""

    def __init__(self, dsn: str) -> None:
        self._dsn = dsn
        self._connection: Connection | None = None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()

    def create_deposits(self) -> None:
        self._rows(_CREATE_DEPOSITS)

    def add_schedules(self, names: list[str], job_type: str, starts_at: datetime) -> None:
        self._rows(
            """
            insert into tickwell.schedules (name, job_type, cron, priority, starts_at)
            select unnest(%s::text[]), %s, '* * * * * *', 'high', %s
            """,
            names,
            job_type,
            starts_at,
        )

    def enqueue(self, jobs: list[dict[str, object]]) -> list[int]:
        """Each job has a `type`, a `payload` and a `key`."""
        rows = self._rows(
            """
            select tickwell.enqueue(type, payload, idempotency_key => key)
            from jsonb_to_recordset(%s) as job (type text, payload jsonb, key text)
            """,
            Jsonb(jobs),
        )
        return [job_id for (job_id,) in rows]

    def leader(self) -> str | None:
        rows = self._rows("select node_id from tickwell.scheduler_leader where expires_at > clock_timestamp()")
        return rows[0][0] if rows else None

    def takeover_from(self, node: str, since: float) -> float | None:
        (at,) = self._rows(
            """
            select extract(epoch from min(at))::float8 from tickwell.leader_changes
            where previous_node_id = %s and at >= to_timestamp(%s)
            """,
            node,
            since,
        )[0]
        return None if at is None else float(at)

    def holders(self, job_ids: list[int]) -> list[str | None]:
        """The worker of each of these jobs that is unfinished, or None while the job waits."""
        query = "select locked_by from tickwell.job_queue where id = any (%s) and finished_at is null"
        return [worker for (worker,) in self._rows(query, job_ids)]

    @contextmanager
    def schedules_locked(self) -> Iterator[None]:
        with connect(self._dsn, "tickwell drill") as connection, connection.transaction():
            connection.execute("lock table tickwell.schedules")
            yield

    def expansion_is_waiting(self) -> bool:
        query = "select 1 from pg_stat_activity where wait_event_type = 'Lock' and strpos(query, 'due_schedules') > 0"
        return bool(self._rows(query))

    def cut_connections(self) -> None:
        self._rows(
            """
            select pg_terminate_backend(pid) from pg_stat_activity
            where backend_type = 'client backend' and pid <> pg_backend_pid()
            """
        )

    def is_settled(self, until: float) -> bool:
        """Whether every job and tick up to that instant has ended."""
        return not self._rows(
            """
            select 1 from tickwell.job_queue
            where finished_at is null and (scheduled_for is null or scheduled_for <= to_timestamp(%s))
            union all
            select 1 from tickwell.schedules where expand_from <= to_timestamp(%s)
            limit 1
            """,
            until,
            until,
        )

    def jobs(self) -> list[StoredJob]:
        rows = self._rows(
            """
            select id, idempotency_key, status, attempts, runs, schedule, extract(epoch from scheduled_for)::float8,
                   extract(epoch from created_at)::float8, extract(epoch from finished_at)::float8, result
            from tickwell.job_queue
            """
        )
        return [StoredJob(*row) for row in rows]

    def deposits(self) -> list[tuple[str, int]]:
        return [(key, amount) for key, amount in self._rows("select key, amount from drill_deposits")]

    def _rows(self, query: str, *parameters: object) -> list[Row]:
        try:
            return self._execute(query, parameters)
        except psycopg.OperationalError:
            # The drill's own faults end this connection too.
            self.close()
            return self._execute(query, parameters)

    def _execute(self, query: str, parameters: tuple[object, ...]) -> list[Row]:
        if self._connection is None or self._connection.closed:
            self._connection = connect(self._dsn, "tickwell drill")
        cursor = self._connection.execute(query.encode(), parameters)
        return cursor.fetchall() if cursor.description else []
