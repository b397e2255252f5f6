"""A worker's statements. The logic is in the functions of migrations/functions."""

import json
from collections.abc import Iterable, Sequence
from datetime import UTC
from typing import Any, NamedTuple

from tickwell.handlers.attempt import Attempt
from tickwell.storage.connection import Row, as_jsonb
from tickwell.storage.session import AsyncSession, Session
from tickwell.worker.lanes import Key, Position
from tickwell.worker.outcomes import Outcome

CLAIM_ONCE = "select tickwell.claim_once(%s, %s, %s, %s, %s)"
RELEASE_ONCE = "select tickwell.release_once(%s, %s, %s, %s, %s)"

# An attempt, how it ended, and when on the monotonic clock.
Report = tuple[Attempt, Outcome, float]


class Survey(NamedTuple):
    heads: list[list[Any]]
    judge_at: float | None
    clock: float


class Claim(NamedTuple):
    attempts: list[Attempt]
    clock: float
    # By job id and run.
    refused: set[tuple[int, int]]
    notes: list[list[Any]]


def _array(numbers: Iterable[int]) -> str:
    """Many times faster than psycopg's adaptation of a list."""
    return f"{{{','.join(map(str, numbers))}}}"


def _fences(attempts: Sequence[Attempt]) -> tuple[str, str]:
    return _array([attempt.job_id for attempt in attempts]), _array([attempt.run for attempt in attempts])


def _successes(reports: Sequence[Report]) -> tuple[str, str, str | None]:
    results = [f'"{each.job_id}.{each.run}":{outcome.result}' for each, outcome, _ in reports if outcome.result]
    return *_fences([report[0] for report in reports]), f"{{{','.join(results)}}}" if results else None


async def take_jobs(
    session: AsyncSession, worker: str, lease: float, job_types: str, visits: str, successes: Sequence[Report]
) -> Claim:
    rows = await session.rows(
        "select * from tickwell.take_jobs(%s, %s, %s, %s, %s, %s, %s)",
        (worker, f"{lease} s", job_types, visits, *_successes(successes)),
    )
    clock, refused, notes = json.loads(rows.pop()[-1])
    attempts = [Attempt(*row[:-1]) for row in rows]
    for attempt in attempts:
        if attempt.scheduled_for is not None:
            attempt.scheduled_for = attempt.scheduled_for.astimezone(UTC)
    return Claim(attempts, clock, set(zip(refused[::2], refused[1::2], strict=True)) if refused else set(), notes)


async def survey_lanes(session: AsyncSession, job_types: list[str], queues: list[str] | None) -> Survey:
    query = "select * from tickwell.survey_lanes(%s::text[], %s::text[])"
    return Survey(*(await session.rows(query, (job_types, queues)))[0])


async def sort_by_owner(
    session: AsyncSession, lane: Key, field: str, since: Position, batch: int
) -> tuple[int, Position | None]:
    query = "select * from tickwell.sort_by_owner(row(%s::text, %s::text, %s::text, %s::int), %s, %s, %s, %s)"
    ((moved, at, job_id),) = await session.rows(query, (*lane, field, *since, batch))
    return moved, None if at is None else (at, job_id)


async def judge_due_ticks(session: AsyncSession) -> Row:
    return (await session.rows("select * from tickwell.judge_due_ticks()", ()))[0]


async def release_unseen_jobs(session: AsyncSession, worker: str, held: Sequence[Attempt]) -> None:
    await session.rows("select tickwell.release_unseen_jobs(%s, %s)", (worker, _fences(held)[0]))


def finish_jobs(session: Session, worker: str, reports: Sequence[Report]) -> dict[tuple[int, int], str | None]:
    """Return, by job id and run, the new status after each failure, and None for every refused outcome."""
    others = [
        {
            "id": attempt.job_id,
            "run": attempt.run,
            "verdict": outcome.verdict,
            "code": outcome.code,
            "message": outcome.message,
            "traceback": outcome.traceback,
            "delay": outcome.delay,
            "stopped": outcome.stopped,
        }
        for attempt, outcome, _ in reports
        if outcome.verdict != "done"
    ]
    successes = _successes([report for report in reports if report[1].verdict == "done"])
    rows = session.rows(
        "select * from tickwell.finish_jobs(%s, %s, %s, %s, %s)", (worker, *successes, as_jsonb(others))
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
