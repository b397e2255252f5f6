"""The app of the drill's workers. Each handler returns its attempt's number, which shows whose outcome stood."""

import asyncio
import os
import random
import time
from contextlib import suppress

from tickwell.app import App
from tickwell.cli.drill import workflow_handlers
from tickwell.cli.drill.ledger import record
from tickwell.cli.drill.plan import LIMITS, TIMEOUT
from tickwell.cli.drill.statements import DEPOSIT
from tickwell.handlers.failures import JobFailure
from tickwell.handlers.job import Job
from tickwell.handlers.limits import Limit
from tickwell.handlers.retry import Retry

app = App("tickwell.drill")

# A job that is unlucky with faults must not use up its attempts.
_ATTEMPTS = 1000
_RETRY = Retry.fixed(0.2)
_FOR_EVER = 3600
_LIMITS = {name: [Limit(most, per=field) for field, most in rules.items()] for name, rules in LIMITS.items()}

for _handler in (workflow_handlers.flow, workflow_handlers.flow_async, workflow_handlers.approve):
    app.job(max_attempts=_ATTEMPTS, retry=_RETRY)(_handler)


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


@app.job(concurrency=_LIMITS["limited"], fair="org", max_attempts=_ATTEMPTS, retry=_RETRY)
def limited(job: Job) -> int:
    return int(work(job))


@app.job(concurrency=_LIMITS["shared"], fair="org", max_attempts=_ATTEMPTS, retry=_RETRY)
async def shared(job: Job) -> int:
    return int(await work_async(job))


@app.job(isolation="process", max_attempts=_ATTEMPTS, retry=_RETRY)
def isolated(job: Job) -> int:
    return int(work(job))


@app.job(concurrency=_LIMITS["timed"], max_attempts=_ATTEMPTS, retry=_RETRY)
async def timed(job: Job) -> int:
    record("started", job)
    seconds = _length_of_tick(job)
    if seconds > 1 and job.payload["replaced"] and _is_punctual(job):
        # In steps, so that a freeze counts as one.
        for _ in range(150):
            await asyncio.sleep(0.2)
        record("outlasted", job)
    await asyncio.sleep(seconds)
    return _finish(job)


@app.job(max_attempts=_ATTEMPTS, retry=_RETRY)
def timed_in_thread(job: Job) -> int:
    record("started", job)
    time.sleep(_length_of_tick(job))
    return _finish(job)


@app.job(timeout=TIMEOUT, max_attempts=_ATTEMPTS, retry=_RETRY)
def hang(job: Job) -> int:
    """The first attempt goes on after it is told to stop, and tries to make its deposit and succeed."""
    record("started", job)
    if job.attempt == 1:
        record("hung", job)
        while not job.should_stop:
            time.sleep(0.1)
        time.sleep(job.payload["seconds"])
    if amount := job.payload["amount"]:
        with job.transaction() as connection:
            connection.execute(DEPOSIT, (job.idempotency_key, amount))
    return _finish(job)


@app.job(timeout=TIMEOUT, max_attempts=_ATTEMPTS, retry=_RETRY)
async def hang_async(job: Job) -> int:
    """The first attempt swallows its cancellation, and does as `hang` does."""
    record("started", job)
    if job.attempt == 1:
        record("hung", job)
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(_FOR_EVER)
        await asyncio.sleep(job.payload["seconds"])
    if amount := job.payload["amount"]:
        async with job.transaction() as connection:
            await connection.execute(DEPOSIT, (job.idempotency_key, amount))
    return _finish(job)


@app.job(timeout=TIMEOUT, isolation="process", max_attempts=_ATTEMPTS, retry=_RETRY)
def hang_isolated(job: Job) -> int:
    record("started", job)
    if job.attempt == 1:
        record("hung", job)
        time.sleep(_FOR_EVER)
    return _finish(job)


@app.job(isolation="process", max_attempts=_ATTEMPTS, retry=_RETRY)
def crash(job: Job) -> int:
    record("started", job)
    if job.attempt == 1:
        os._exit(3)
    return _finish(job)


@app.job(timeout=TIMEOUT, max_attempts=_ATTEMPTS, retry=_RETRY)
def clog(job: Job) -> int:
    """Never gives its thread back, but only in the process that its payload names."""
    record("started", job)
    if os.getpid() == job.payload["pid"]:
        record("hung", job)
        time.sleep(_FOR_EVER)
    # Or the quickest peer would take them all.
    time.sleep(TIMEOUT / 2)
    return _finish(job)


def _length_of_tick(job: Job) -> float:
    """Some ticks fail at first, and some last until the next has come."""
    chance = random.Random(f"{job.schedule} {job.scheduled_for}")
    if chance.random() < 0.1 and job.attempt == 1:
        raise JobFailure("This attempt was told to fail.", retry_after=chance.choice([0.2, 2.2]))
    return chance.choice([0, 0, 0, 0, 0.1, 0.3, 2.3])


def _is_punctual(job: Job) -> bool:
    """Only a live tick can be: a triggered one is not on a whole second, and all others are older."""
    tick = job.scheduled_for
    return tick is not None and not tick.microsecond and time.time() - tick.timestamp() < 1


def _fail_if_asked(job: Job) -> None:
    if job.attempt <= job.payload["failures"]:
        raise JobFailure("This attempt was told to fail.")


def _finish(job: Job) -> int:
    record("returned", job)
    return job.attempt
