"""The schedules that run when `tickwell dev` is given no app."""

import asyncio
import random
from datetime import UTC, datetime

from tickwell.app import App
from tickwell.errors import JobFailure
from tickwell.job import Job
from tickwell.retry import Retry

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
