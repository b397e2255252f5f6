"""The schedules that run when `tickwell dev` is given no app."""

import asyncio
import random
from datetime import UTC, datetime

from tickwell.app import App
from tickwell.handlers.failures import JobFailure
from tickwell.handlers.job import Job
from tickwell.handlers.retry import Retry
from tickwell.storage.connection import connect

app = App("tickwell.demo")


@app.job(name="demo.heartbeat", cron="*/2 * * * * *")
async def heartbeat(job: Job) -> None:
    """Say how long after its tick it started."""
    if job.scheduled_for is not None:
        late = (datetime.now(UTC) - job.scheduled_for).total_seconds()
        job.log.info("tick", tick=f"{job.scheduled_for:%H:%M:%S}Z", late_ms=round(late * 1000, 1))


@app.job(name="demo.flaky_sync", cron="*/15 * * * * *", retry=Retry.fixed(2))
def flaky_sync(job: Job) -> dict[str, int]:
    """Fail on purpose, and succeed on the retry."""
    if job.attempt == 1:
        raise JobFailure("The first attempt always fails, to show a retry.", code="DEMO_FAILURE")
    return {"rows": random.randrange(100, 1000)}


@app.job(name="demo.report", cron="* * * * *", overlap="skip")
async def report() -> dict[str, int]:
    """Take long enough to be seen running."""
    await asyncio.sleep(3)
    return {"pages": random.randrange(2, 20)}


@app.job(name="demo.digest", cron="0 9 * * mon-fri", timezone="Europe/Berlin")
def digest(job: Job) -> None:
    """Follow a zone's wall clock through daylight saving."""
    job.log.info("digest sent")


def remove_from(dsn: str) -> None:
    """Delete these schedules, and their unfinished jobs, from a database that goes on to other uses."""
    with connect(dsn) as connection:
        if connection.execute("delete from tickwell.schedules where app = %s", (app.name,)).rowcount:
            connection.execute(
                "delete from tickwell.job_queue where job_type = any (%s) and finished_at is null",
                (list(app.job_types),),
            )
