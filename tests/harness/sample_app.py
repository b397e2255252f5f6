"""Handlers for real workers. They write what they do to a ledger file, and wait for files to appear."""

import asyncio
import ctypes
import json
import os
import signal
import subprocess
import time
from pathlib import Path

from tickwell import App, AttemptLost, Limit, Retry

app = App()
at_once = Retry.fixed(0)


def note(job, event="ran", **more):
    tick = job.scheduled_for and job.scheduled_for.timestamp()
    line = {
        "event": event,
        "id": job.id,
        "type": job.job_type,
        "attempt": job.attempt,
        "schedule": job.schedule,
        "tick": tick,
    }
    with open("ledger.jsonl", "a") as ledger:
        ledger.write(json.dumps(line | {"pid": os.getpid(), "at": time.time(), **more}) + "\n")


def is_open(job):
    return Path("open").exists() or Path(f"open-{job.id}").exists()


def wait_at_gate(job):
    note(job, "started")
    while not is_open(job):
        time.sleep(0.02)
    note(job, "ended")


async def await_at_gate(job):
    note(job, "started")
    try:
        while not is_open(job):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    except asyncio.CancelledError:
        note(job, "cancelled")
        raise
    note(job, "ended")


@app.job
def record(job):
    note(job)


@app.job
def gated(job):
    wait_at_gate(job)
    return {"pid": os.getpid()}


@app.job
async def gated_async(job):
    await await_at_gate(job)


@app.job
async def blocks_the_loop(job):
    wait_at_gate(job)


@app.job(timeout=0.3, max_attempts=1)
async def slow_async(job):
    await await_at_gate(job)


@app.job(timeout=0.3, max_attempts=1)
def slow_thread(job):
    while not job.should_stop:
        time.sleep(0.01)
    note(job, "saw the flag")
    wait_at_gate(job)
    try:
        with job.transaction() as connection:
            connection.execute("update balance set total = total + 1")
    except AttemptLost:
        note(job, "refused")
    return "late"


def hang_in_c(job):
    children = [subprocess.Popen(["sleep", "600"], start_new_session=apart) for apart in job.payload["apart"]]
    note(job, "started", children=[child.pid for child in children])
    ctypes.PyDLL(None).sleep(600)  # PyDLL keeps the interpreter's lock.


app.job(name="slow_process", isolation="process", timeout=2, max_attempts=1)(hang_in_c)
app.job(name="stuck_process", isolation="process")(hang_in_c)


@app.job(isolation="process", retry=at_once)
def segfaults_once(job):
    if job.attempt == 1:
        os.kill(os.getpid(), signal.SIGSEGV)
    return os.getpid()


@app.job(isolation="process")
async def isolated(job):
    await await_at_gate(job)
    async with job.transaction() as connection:
        await connection.execute("select 1")
    return os.getpid()


@app.job(retry=at_once, max_attempts=4)
def poison(job):
    note(job)
    os.kill(os.getpid(), signal.SIGKILL)


@app.job(retry=at_once, max_attempts=3)
def neighbour(job):
    wait_at_gate(job)


@app.job(retry=at_once, max_attempts=1000)
def deposit(job):
    with job.transaction() as connection:
        connection.execute("update balance set total = total + %s", (job.payload["amount"],))


@app.job(retry=at_once, max_attempts=1000)
async def deposit_async(job):
    async with job.transaction() as connection:
        await connection.execute("update balance set total = total + %s", (job.payload["amount"],))


@app.job(retry=at_once)
def gated_deposit(job):
    with job.transaction() as connection:
        connection.execute("update balance set total = total + 1")
        if job.attempt == 1:
            wait_at_gate(job)


async def brief(job):
    note(job, "started", key=job.payload.get("customer"), org=job.org)
    await asyncio.sleep(0.03)
    note(job, "ended", key=job.payload.get("customer"), org=job.org)


app.job(name="three_at_once", concurrency=3)(brief)
app.job(name="per_customer", concurrency=[Limit(1, per="customer"), Limit(2, per="org")])(brief)
app.job(name="gated_per_customer", concurrency=Limit(1, per="customer"))(await_at_gate)

if "REDIS_URL" in os.environ:
    app.job(name="fifty_a_second", rate_limit="50/s", max_attempts=1)(record.handler)
    app.job(name="hourly_per_org", rate_limit=Limit("1/h", per="org"))(record.handler)


@app.job
def locked(job):
    with job.lock("ledger", wait=job.payload.get("wait", 30)):
        wait_at_gate(job)


@app.job
async def locked_async(job):
    async with job.lock("ledger", wait=30):
        await brief(job)
