"""A worker's statements. The logic is in the functions of migrations/functions."""

import json
from collections.abc import Iterable, Sequence
from datetime import UTC
from typing import Any

from tickwell.handlers.attempt import Attempt
from tickwell.storage.connection import Row
from tickwell.storage.session import AsyncSession, Session

# `tickwell.evict_stale_transactions` finds the transaction by this name.
NAME_TRANSACTION = b"set local application_name = 'tickwell-job %d.%d'"
COMPLETE_IN_TRANSACTION = b"select tickwell.complete_in_transaction(%s, %s, %s)"
CLAIM_ONCE = "select tickwell.claim_once(%s, %s, %s, %s, %s)"
RELEASE_ONCE = "delete from tickwell.once_keys where key = %s and job_id = %s"


def _array(numbers: Iterable[int]) -> str:
    """Many times faster than psycopg's adaptation of a list."""
    return f"{{{','.join(map(str, numbers))}}}"


def _fences(attempts: Sequence[Attempt]) -> tuple[str, str]:
    return _array([attempt.job_id for attempt in attempts]), _array([attempt.run for attempt in attempts])


async def claim_jobs(
    session: AsyncSession,
    worker: str,
    lease: float,
    job_types: str,
    queues: list[str] | None,
    slots: int,
    bookmark: float | None,
) -> tuple[list[Attempt], float | None, float | None]:
    """Return the attempts, the seconds until more work is known to be due, and the next bookmark."""
    rows = await session.rows(
        "select * from tickwell.claim_jobs(%s, make_interval(secs => %s), %s, %s, %s, %s)",
        (worker, lease, job_types, queues, slots, bookmark),
    )
    wait, next_bookmark = rows.pop()[-2:]
    attempts = [Attempt(*row[:-2]) for row in rows]
    for attempt in attempts:
        if attempt.scheduled_for is not None:
            attempt.scheduled_for = attempt.scheduled_for.astimezone(UTC)
    return attempts, wait, next_bookmark


async def release_unseen_jobs(session: AsyncSession, worker: str, held: Sequence[Attempt]) -> None:
    await session.rows("select tickwell.release_unseen_jobs(%s, %s)", (worker, _fences(held)[0]))


def finish_jobs(
    session: Session,
    worker: str,
    succeeded: Sequence[Attempt],
    results: dict[Attempt, str],
    others: list[dict[str, Any]],
) -> dict[tuple[int, int], str | None]:
    """Return, by job id and run, the new status of each of `others`, and None for every refused outcome."""
    by_fence = ",".join(f'"{attempt.job_id}.{attempt.run}":{result}' for attempt, result in results.items())
    rows = session.rows(
        "select * from tickwell.finish_jobs(%s, %s, %s, %s, %s)",
        (worker, *_fences(succeeded), f"{{{by_fence}}}" if results else None, json.dumps(others, ensure_ascii=False)),
    )
    return {(job_id, run): status for job_id, run, status in rows}


def renew_attempts(
    session: Session, worker: str, lease: float, held: Sequence[Attempt]
) -> dict[tuple[int, int], str | None]:
    """Return, by job id and run, the attempts to stop: with a cancellation's code, or None if lost."""
    rows = session.rows(
        "select * from tickwell.renew_attempts(%s, make_interval(secs => %s), %s, %s)", (worker, lease, *_fences(held))
    )
    return {(job_id, run): code for job_id, run, code in rows}


def reclaim_jobs(session: Session, worker: str, lease: float) -> list[Row]:
    return session.rows("select * from tickwell.reclaim_jobs(%s, make_interval(secs => %s))", (worker, lease))


def declare_schedules(session: Session, worker: str, lease: float, schedules: str) -> list[str]:
    """Return the declared names that another app, or an operator, already owns."""
    query = "select tickwell.declare_schedules(%s, make_interval(secs => %s), %s)"
    return session.value(query, (worker, lease, schedules)) or []
