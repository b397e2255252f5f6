"""Reading the leader's rollups for charts."""

from datetime import datetime
from typing import NamedTuple

from tickwell.storage.database import Database


class Throughput(NamedTuple):
    """One step of a chart. `failed` counts attempts, and lateness is in seconds."""

    at: datetime
    done: int
    failed: int
    dead: int
    cancelled: int
    skipped: int
    ticks: int
    lateness_mean: float | None
    lateness_max: float | None


class FailureTrend(NamedTuple):
    """Failed attempts of one kind: in all, and in each step from the oldest."""

    job_type: str
    error_code: str
    failures: int
    last_minute: datetime
    steps: list[int]


_WINDOW = """
    select step, date_bin(step, now(), 'epoch') - step * (%(steps)s - 1) as start
    from make_interval(mins => %(step_minutes)s) as step
"""

_THROUGHPUT = f"""
    select at, coalesce(sum(done), 0)::bigint, coalesce(sum(failed), 0)::bigint, coalesce(sum(dead), 0)::bigint,
           coalesce(sum(cancelled), 0)::bigint, coalesce(sum(skipped), 0)::bigint, coalesce(sum(ticks), 0)::bigint,
           sum(lateness_sum) / nullif(sum(ticks), 0), max(lateness_max)
    from ({_WINDOW}) as span
    cross join generate_series(start, now(), step) as at
    left join tickwell.outcome_minutes on minute >= at and minute < at + step
    group by at order by at
"""

_FAILURE_TRENDS = f"""
    select job_type, error_code, sum(failures)::bigint, max(last_minute), array_agg(place), array_agg(failures)
    from (
        select job_type, error_code, floor(date_part('epoch', minute - start) / (60 * %(step_minutes)s))::int as place,
               sum(failures)::bigint as failures, max(minute) as last_minute
        from ({_WINDOW}) as span join tickwell.failure_minutes on minute between start and now()
        group by 1, 2, 3
    ) as by_step
    group by 1, 2 order by 3 desc, 1, 2 limit %(limit)s
"""


def throughput(database: Database, *, steps: int = 60, step_minutes: int = 1) -> list[Throughput]:
    """Oldest first, with no gaps. The last step is the one under way."""
    return list(map(Throughput._make, database.rows(_THROUGHPUT, {"steps": steps, "step_minutes": step_minutes})))


def failure_trends(
    database: Database, *, steps: int = 24, step_minutes: int = 60, limit: int = 100
) -> list[FailureTrend]:
    """The most frequent first."""
    rows = database.rows(_FAILURE_TRENDS, {"steps": steps, "step_minutes": step_minutes, "limit": limit})
    trends = []
    for job_type, error_code, failures, last_minute, places, counts in rows:
        by_place = dict(zip(places, counts, strict=True))
        filled = [by_place.get(place, 0) for place in range(steps)]
        trends.append(FailureTrend(job_type, error_code, failures, last_minute, filled))
    return trends
