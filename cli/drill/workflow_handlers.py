"""The drill's workflows. They come to every kind of record, and race their signal against their suspension."""

from typing import Any

import psycopg

from tickwell.cli.drill.ledger import record
from tickwell.cli.drill.plan import CHILDREN, NAP
from tickwell.cli.drill.statements import DEPOSIT
from tickwell.clients.new_job import NewJob
from tickwell.handlers.failures import JobFailure, PermanentFailure
from tickwell.handlers.job import Job

_ASK = "select tickwell.enqueue('approve', jsonb_build_object('of', %s::bigint), queue => %s)"
_APPROVE = "select tickwell.signal_job(%(id)s, 'approved', to_jsonb(%(id)s::bigint))"


def flow(job: Job) -> int:
    def pay_and_ask(connection: psycopg.Connection[Any]) -> None:
        connection.execute(DEPOSIT, (job.idempotency_key, job.payload["amount"]))
        connection.execute(_ASK, (job.id, job.queue))

    record("started", job)
    job.step("prepare", _prepare, job)
    job.atomic_step("pay", pay_and_ask)
    answer = job.wait_for("approved")
    job.sleep("nap", NAP)
    return _finish(job, answer, job.gather("parts", _parts(job)))


async def flow_async(job: Job) -> int:
    async def pay_and_ask(connection: psycopg.AsyncConnection[Any]) -> None:
        await connection.execute(DEPOSIT, (job.idempotency_key, job.payload["amount"]))
        await connection.execute(_ASK, (job.id, job.queue))

    record("started", job)
    await job.step_async("prepare", _prepare, job)
    await job.atomic_step_async("pay", pay_and_ask)
    answer = await job.wait_for_async("approved")
    await job.sleep_async("nap", NAP)
    return _finish(job, answer, await job.gather_async("parts", _parts(job)))


def approve(job: Job) -> int:
    def send(connection: psycopg.Connection[Any]) -> None:
        connection.execute(_APPROVE, {"id": job.payload["of"]})

    record("started", job)
    job.atomic_step("send", send)
    record("returned", job)
    return job.attempt


def _prepare(job: Job) -> None:
    record("stepped", job, number=job._attempt.run)


def _parts(job: Job) -> list[NewJob]:
    payload = {"of": job.id, "seconds": job.payload["seconds"], "amount": 0}
    return [
        NewJob("work_async" if place % 2 else "work", payload | {"failures": place // 2}, queue=job.queue)
        for place in range(CHILDREN)
    ]


def _finish(job: Job, answer: Any, results: list[Any]) -> int:
    if answer != job.id or len(results) != CHILDREN or None in results:
        raise PermanentFailure(f"It was given the signal {answer} and the results {results}.")
    if job.attempt <= job.payload["failures"]:
        raise JobFailure("This attempt was told to fail.")
    record("returned", job)
    return job.attempt
