"""Workflows that stop at the point that their argument names, on a worker that has PAUSE set, until a gate opens."""

import asyncio
import os
import time
from contextlib import contextmanager
from pathlib import Path

from tickwell import App, Snooze, current_job

app = App()


def note(event):
    with open("events", "a") as file:
        file.write(f"{current_job().id} {event}\n")


def reach(point):
    if "PAUSE" in os.environ and current_job().payload["point"] == point:
        note("paused")
        while not Path("gate").exists():
            time.sleep(0.05)
        note("went on")


@contextmanager
def around(name):
    reach(f"before {name}")
    try:
        yield
    except Snooze:
        reach(f"suspending {name}")
        raise
    reach(f"after {name}")


def effect():
    note("step")
    reach("within step")
    return os.getpid()


def deposit(connection):
    connection.execute("insert into deposits values (%s)", (current_job().id,))
    reach("within atomic")


async def deposit_async(connection):
    await connection.execute("insert into deposits values (%s)", (current_job().id,))
    await asyncio.to_thread(reach, "within atomic")


@app.task
def part(number: int):
    return number


def parts():
    yield part.new_job(1)
    reach("within gather")
    yield part.new_job(2)


@app.task
def plain(point: str):
    job = current_job()
    with around("step"):
        pid = job.step("step", effect)
    with around("atomic"):
        job.atomic_step("atomic", deposit)
    with around("sleep"):
        job.sleep("sleep", 0.2)
    with around("wait"):
        answer = job.wait_for("wait")
    with around("gather"):
        results = job.gather("gather", parts())
    return pid, answer, results


@app.task(isolation="process")
def isolated(point: str):
    return plain(point)


@app.task
async def awaited(point: str):
    job = current_job()
    pid = await job.step_async("step", effect)
    await job.atomic_step_async("atomic", deposit_async)
    await asyncio.to_thread(reach, "after atomic")
    await job.sleep_async("sleep", 0.2)
    return pid, await job.wait_for_async("wait"), await job.gather_async("gather", parts())
