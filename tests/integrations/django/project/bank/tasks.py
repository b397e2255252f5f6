import asyncio
import os
import time
from contextlib import suppress
from pathlib import Path

import psycopg
from asgiref.sync import sync_to_async
from django.db import IntegrityError, connection, transaction

from bank.jobs import count
from bank.models import Entry
from tickwell import Retry, current_job
from tickwell.integrations.django import app

PERSISTENT = {"max_attempts": 50, "retry": Retry.fixed(0.05)}


def _write(note, amount=0):
    job = current_job()
    Entry.objects.create(note=note, amount=amount)

    def announce():
        status = app.client.jobs.get(job.id).status
        Entry.objects.create(note=f"after {note}: {status}")

    transaction.on_commit(announce)


def _is_held():
    """A test keeps blocks open with one file, and learns from another that one is."""
    if Path("hold").exists():
        Path(f"holding-{os.getpid()}").touch()
        return True
    return False


@app.task(**PERSISTENT)
def deposit(amount: int):
    with current_job().transaction():
        _write("deposit", amount)
        while _is_held():
            time.sleep(0.02)


@app.task(**PERSISTENT)
async def deposit_async(amount: int):
    async with current_job().transaction():
        await sync_to_async(_write)("deposit", amount)
        while _is_held():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


@app.task(max_attempts=1)
def write(how: str):
    job = current_job()
    seen = None
    if how == "nested":
        with transaction.atomic(), job.transaction():
            return _write(how)
    if how == "left open":
        transaction.atomic().__enter__()
        return _write(how)
    with job.transaction() as lent:
        if how == "serializable":
            lent.execute("set transaction isolation level serializable")
        _write(how)
        match how:
            case "raise":
                count.enqueue()
                raise ValueError("no")
            case "set_rollback":
                transaction.set_rollback(True)
            case "Rollback":
                raise psycopg.Rollback
            case "swallow":
                with transaction.atomic():
                    transaction.set_rollback(True)
                with suppress(IntegrityError):
                    Entry.objects.create(note=None)
            case "savepoint":
                with suppress(IntegrityError), transaction.atomic():
                    Entry.objects.create(note=None)
            case "commit":
                lent.commit()
            case "callback fails":
                transaction.on_commit(lambda: 1 / 0)
            case "fork":
                if (child := os.fork()) == 0:
                    return None
                os.waitpid(child, 0)
            case "sql":
                count.enqueue(connection=lent)
                lent.execute("insert into bank_entry (note, amount) values (%s, 0)", ("by sql",))
        query = "select current_setting('transaction_isolation'), current_setting('application_name'), '[1]'::jsonb"
        seen = None if connection.needs_rollback else lent.execute(query).fetchone()
    if how == "twice":
        with job.transaction():
            _write("second")
    return seen


@app.task(max_attempts=1)
async def write_async(how: str):
    async with current_job().transaction() as lent:
        await Entry.objects.acreate(note=how)
        await count.enqueue_async()
        rows = await lent.execute("select count(*) from bank_entry where note = %s", (how,))
        if how == "async raise":
            raise ValueError("no")
        return await rows.fetchone()


@app.task(max_attempts=1, isolation="process")
def write_isolated(how: str):
    return write(how)


@app.task(max_attempts=1, timeout=0.3)
def hang():
    with current_job().transaction():
        _write("hang")
        while _is_held():
            time.sleep(0.02)


@app.task(max_attempts=1, timeout=0.3)
async def hang_async():
    async with current_job().transaction() as lent:
        await Entry.objects.acreate(note="hang")
        await lent.execute("select pg_sleep(600)")


def _enter(_connection, note):
    Entry.objects.create(note=note)
    if note == "step that fails":
        raise ValueError(note)
    return note


async def _enter_async(connection, note):
    return await sync_to_async(_enter)(connection, note)


@app.task(max_attempts=2, retry=Retry.fixed(0))
def steps():
    job = current_job()
    job.atomic_step("a", _enter, "step")
    job.atomic_step("b", _enter, "step that fails")


@app.task(max_attempts=2, retry=Retry.fixed(0))
async def steps_async():
    job = current_job()
    await job.atomic_step_async("a", _enter_async, "async step")
    await job.step_async("plain", _enter, None, "plain step")
    await job.atomic_step_async("b", _enter_async, "step that fails")


@app.task
def approval():
    return current_job().wait_for("approved")
