"""The app of these tests. Each handler notes in a file that it ran, which no database fault can undo."""

import asyncio
import json
import os
import time

from tickwell import App, JobFailure, Retry

app = App()

_EFFECT = "insert into effects (job_id) values (%s)"
_SOON = {"retry": Retry.fixed(0.1), "max_attempts": 20}


def _record(job):
    with open("ledger", "a") as ledger:
        ledger.write(json.dumps([job.id, job.attempt, os.getpid()]) + "\n")


def _is_held(job):
    """A job whose payload has `until` runs until a file of that name exists."""
    return "until" in job.payload and not os.path.exists(job.payload["until"])


@app.job(**_SOON)
def note(job):
    _record(job)
    while _is_held(job):
        time.sleep(0.02)
    time.sleep(job.payload.get("seconds", 0))


@app.job(**_SOON)
def write(job):
    with job.transaction() as connection:
        connection.execute(_EFFECT, (job.id,))
        _record(job)
        while _is_held(job):
            time.sleep(0.02)


@app.job(**_SOON)
async def write_async(job):
    async with job.transaction() as connection:
        await connection.execute(_EFFECT, (job.id,))
        _record(job)
        while _is_held(job):  # noqa: ASYNC110
            await asyncio.sleep(0.02)


@app.job(**_SOON)
def write_on_own_loop(job):
    asyncio.run(write_async.handler(job))


@app.job(max_attempts=1)
async def fail_if_odd(job):
    _record(job)
    if job.id % 2:
        raise JobFailure("odd")


@app.job(**_SOON)
def locked(job):
    with job.lock("the lock"):
        note.handler(job)


if "REDIS_URL" in os.environ:
    app.job(name="limited", rate_limit="100/s", **_SOON)(note.handler)

if timeout := os.environ.get("WRITE_TIMEOUT"):
    app.job(name="timed_write", timeout=timeout, **_SOON)(write.handler)
    app.job(name="timed_write_async", timeout=timeout, **_SOON)(write_async.handler)
