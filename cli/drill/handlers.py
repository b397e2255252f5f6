"""The app of the drill's workers. Each handler returns its attempt's number, which shows whose outcome stood."""

import asyncio
import time

from tickwell.app import App
from tickwell.cli.drill.ledger import record
from tickwell.cli.drill.statements import DEPOSIT
from tickwell.handlers.failures import JobFailure
from tickwell.handlers.job import Job
from tickwell.handlers.retry import Retry

app = App("tickwell.drill")

# A job that is unlucky with faults must not use up its attempts.
_ATTEMPTS = 1000
_RETRY = Retry.fixed(0.2)


@app.job(max_attempts=_ATTEMPTS, retry=_RETRY)
async def tick(job: Job) -> int:
    record("started", job)
    return _finish(job)


@app.job(max_attempts=_ATTEMPTS, retry=_RETRY)
def work(job: Job) -> int:
    record("started", job)
    time.sleep(job.payload["seconds"])
    if amount := job.payload["amount"]:
        with job.transaction() as connection:
            connection.execute(DEPOSIT, (job.idempotency_key, amount))
            time.sleep(job.payload["seconds"] / 10)
            _fail_if_asked(job)
    else:
        _fail_if_asked(job)
    return _finish(job)


@app.job(max_attempts=_ATTEMPTS, retry=_RETRY)
async def work_async(job: Job) -> int:
    record("started", job)
    await asyncio.sleep(job.payload["seconds"])
    if amount := job.payload["amount"]:
        async with job.transaction() as connection:
            await connection.execute(DEPOSIT, (job.idempotency_key, amount))
            await asyncio.sleep(job.payload["seconds"] / 10)
            _fail_if_asked(job)
    else:
        _fail_if_asked(job)
    return _finish(job)


def _fail_if_asked(job: Job) -> None:
    if job.attempt <= job.payload["failures"]:
        raise JobFailure("This attempt was told to fail.")


def _finish(job: Job) -> int:
    record("returned", job)
    return job.attempt
