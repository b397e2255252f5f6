"""What failed, what is stuck, and what waits."""

from fastapi import APIRouter, Response

from tickwell.storage import cluster
from tickwell.web.dashboard import statements
from tickwell.web.dashboard.trends import failure_trends
from tickwell.web.dashboard.visit import PageRoute, SignedIn

router = APIRouter(route_class=PageRoute)

# How many rows a count may look at.
BUDGET = 10_000
LONG_RUN = 900


@router.get("/failures")
def failures(visit: SignedIn) -> Response:
    groups = visit.read(statements.FAILURE_GROUPS, budget=BUDGET)
    trends = {(trend.job_type, trend.error_code): trend for trend in failure_trends(visit.database)}
    for group in groups:
        group["trend"] = trends.pop((group["job_type"], group["error_code"]), None)
    return visit.page(
        "failures",
        groups=groups,
        recovered=list(trends.values())[:20],
        stuck=visit.read(statements.STUCK_JOBS, long_run=LONG_RUN),
        unhandled=visit.read(cluster.UNHANDLED_JOB_TYPES),
        held=visit.read(statements.HELD_JOBS, budget=BUDGET),
    )


@router.post("/failures/retry")
def retry_group(visit: SignedIn) -> Response:
    count = visit.jobs.retry_all(job_type=visit.form.get("job_type", ""), error_code=visit.form.get("error_code", ""))
    return visit.done(f"Jobs put back in line: {count:,}.")
