import asyncio
import json
import logging
import multiprocessing
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta

import psycopg
import pytest
import structlog
from psycopg.rows import dict_row
from pydantic import BaseModel, Field

from tickwell import AsyncClient, Client, DatabaseUnavailable, EnqueueError, Job, NewJob

COUNT = "select count(*) from tickwell.job_queue"


def nested(levels, wrap):
    value = 1
    for _ in range(levels):
        value = wrap(value)
    return value


def sized(size):
    """A payload of exactly this many bytes, full of what jsonb prints with extra spaces."""
    payload = {"list": [1, 2, 3], "text": 'é, "quoted": \\ '}
    payload["text"] += "x" * (size - len(json.dumps(payload, separators=(",", ":"), ensure_ascii=False).encode()))
    return payload


WITHIN_LIMITS = {
    "size": sized(128 * 1024),
    "objects": nested(10, lambda inner: {"a": inner}),
    "arrays": nested(10, lambda inner: [inner]),
    "keys": {"outer": [{str(n): n} for n in range(499)]},
    "punctuation in text": {"text": "{[:" * 600},
    "escaped backslash": {"text": "\\u0000"},
}
OVER_LIMITS = {
    "size": sized(128 * 1024 + 1),
    "objects": nested(11, lambda inner: {"a": inner}),
    "arrays": nested(10, lambda inner: [inner] if inner != 1 else [[]]),
    "keys": {"outer": [{str(n): n} for n in range(500)]},
}


def test_every_option_is_stored(client, db):
    run_at = datetime(2031, 1, 2, 3, 4, 5, 678, tzinfo=UTC)
    text = 'it\'s "%s" \\ \n 🕰'
    job = client.enqueue(
        text, {text: text}, idempotency_key=text, run_at=run_at, priority="high", queue=text, org=text, max_attempts=2
    )
    assert job.created
    assert db.row(
        "select id, job_type, payload, idempotency_key, run_at, priority, queue, org, max_attempts, status "
        "from tickwell.job_queue"
    ) == (job.id, text, {text: text}, text, run_at, "high", text, text, 2, "pending")


def test_a_delay_counts_from_database_time(client, db):
    client.enqueue("t", delay="90m")
    assert db.value("select run_at - created_at from tickwell.job_queue") == timedelta(minutes=90)


@pytest.mark.parametrize("case", WITHIN_LIMITS)
def test_a_payload_at_the_limit_passes_every_door(client, db, case):
    payload = WITHIN_LIMITS[case]
    client.enqueue("t", payload)
    db.execute("select tickwell.enqueue('t', %s)", (json.dumps(payload),))
    assert db.column("select payload from tickwell.job_queue") == [payload, payload]


@pytest.mark.parametrize("case", OVER_LIMITS)
def test_a_payload_over_the_limit_is_refused_at_every_door(client, db, case):
    payload = OVER_LIMITS[case]
    with pytest.raises(EnqueueError) as refusal:
        client.enqueue("t", payload)
    assert refusal.value.code == "PAYLOAD_TOO_LARGE"
    for door in (
        "select tickwell.enqueue('t', %s)",
        "insert into tickwell.schedules (name, job_type, cron, payload) values ('s', 't', '@daily', %s)",
    ):
        with pytest.raises(psycopg.Error, match="PAYLOAD_TOO_LARGE"):
            db.execute(door, (json.dumps(payload),))


def test_endless_nesting_is_too_large_and_no_crash(client):
    cycle = []
    cycle.append(cycle)
    for payload in (cycle, nested(5000, lambda inner: [inner])):
        with pytest.raises(EnqueueError, match="levels deep"):
            client.enqueue("t", payload)


@pytest.mark.parametrize(
    "value",
    ["a\x00b", "\\\x00", "\ud800", float("nan"), float("inf"), b"bytes", {1, 2}, object(), date(2027, 1, 1)],
    ids=lambda value: ascii(value).partition(" at ")[0],
)
def test_what_cannot_be_stored_is_refused_by_name_and_the_transaction_goes_on(client, dsn, db, value):
    with psycopg.connect(dsn) as connection:
        client.enqueue("before", connection=connection)
        with pytest.raises(EnqueueError, match=r"payload\.items\.0") as refusal:
            client.enqueue("t", {"items": [value]}, connection=connection)
        client.enqueue("after", connection=connection)
    assert refusal.value.code == "PAYLOAD_INVALID"
    assert db.column("select job_type from tickwell.job_queue order by id") == ["before", "after"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("job_type", ""),
        ("job_type", " "),
        ("job_type", ["t"]),
        ("job_type", "x" * 201),
        ("idempotency_key", ""),
        ("idempotency_key", "a\x00"),
        ("idempotency_key", 812),
        ("idempotency_key", "cron:s:2027-01-01T00:00:00Z"),
        ("release_key", True),
        ("run_at", datetime(2027, 1, 1)),  # noqa: DTZ001
        ("run_at", datetime.max.replace(tzinfo=UTC)),
        ("delay", -1),
        ("delay", float("nan")),
        ("priority", "urgent"),
        ("queue", ""),
        ("queue", ["mail"]),
        ("priority", {}),
        ("org", ""),
        ("max_attempts", 0),
        ("max_attempts", 2**40),
    ],
    ids=ascii,
)
def test_a_bad_option_is_refused_by_name(client, db, name, value):
    with pytest.raises(EnqueueError, match=name) as refusal:
        client.enqueue(**{"job_type": "t", name: value})
    assert (refusal.value.code, db.value(COUNT)) == ("INVALID_ARGUMENT", 0)


@pytest.mark.parametrize(
    "arguments", ["''", "null", "'t', idempotency_key => ''", "'t', priority => 'urgent'", "'t', run_at => 'infinity'"]
)
def test_sql_refuses_bad_options(db, arguments):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="INVALID_ARGUMENT"):
        db.execute(f"select tickwell.enqueue({arguments})")


class Invoice(BaseModel):
    invoice_id: int = Field(alias="invoiceId")
    due: date | None = None


def test_the_model_is_checked_at_enqueue_unless_skipped_and_again_by_the_worker(app, work):
    seen = []

    @app.job(queue="billing", priority="high")
    def charge(job: Job[Invoice]):
        seen.append(job.payload)

    with pytest.raises(EnqueueError, match=r"payload\.invoiceId") as refusal:
        charge.enqueue({"invoiceId": "twelve"})
    assert refusal.value.code == "PAYLOAD_INVALID"
    invoice = Invoice(invoiceId=812, due=date(2027, 1, 31))
    good, bad = charge.enqueue(invoice), charge.enqueue({"invoiceId": "twelve"}, validate=False)
    work()

    assert seen == [invoice]
    assert (app.client.jobs.get(good.id).queue, app.client.jobs.get(good.id).priority) == ("billing", "high")
    dead = app.client.jobs.get(bad.id)
    assert (dead.status, dead.attempts, dead.error_code) == ("dead", 1, "PAYLOAD_INVALID")
    assert "invoiceId" in dead.error


def test_a_handlers_async_enqueue_checks_the_model_and_takes_its_queue(app):
    @app.job(queue="billing")
    def charge(job: Job[Invoice]): ...

    with pytest.raises(EnqueueError, match=r"payload\.invoiceId"):
        asyncio.run(charge.enqueue_async({"invoiceId": "twelve"}))
    added = asyncio.run(charge.enqueue_async(Invoice(invoiceId=812, due=date(2027, 1, 31)), org="acme"))
    job = app.client.jobs.get(added.id)
    assert (job.queue, job.org, job.payload) == ("billing", "acme", {"invoiceId": 812, "due": "2027-01-31"})


def test_a_key_outlasts_its_job_unless_it_is_released(app, work, db):
    app.job(name="t")(lambda: None)
    client = app.client
    kept = client.enqueue("t", idempotency_key="kept")
    freed = client.enqueue("t", idempotency_key="freed", release_key=True)
    assert client.enqueue("t", idempotency_key="freed") == (freed.id, False)
    work()
    assert client.enqueue("t", idempotency_key="kept") == (kept.id, False)
    assert db.value("select tickwell.enqueue('t', '{}', idempotency_key => 'kept')") == kept.id
    assert client.enqueue("t", idempotency_key="freed").created


def test_of_concurrent_calls_with_one_key_exactly_one_creates_the_job(client):
    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda _: client.enqueue("t", idempotency_key="k"), range(64)))
    assert len({answer.id for answer in answers}) == 1
    assert sum(answer.created for answer in answers) == 1


def test_32_clients_share_10_keys_while_jobs_finish_and_are_pruned(dsn, db):
    stop = threading.Event()
    pruned = []

    def churn():
        while not stop.is_set():
            db.execute("update tickwell.job_queue set status = 'done', finished_at = now() where finished_at is null")
            pruned.extend(db.column("delete from tickwell.job_queue where status = 'done' returning id"))

    def enqueue(seed):
        chance, answers = random.Random(seed), []
        with Client(dsn) as client:
            for _ in range(25):
                keys = [f"k{n}" for n in chance.sample(range(10), chance.choice([1, 4]))]
                answers += zip(keys, client.enqueue_many(NewJob("t", idempotency_key=key) for key in keys), strict=True)
        return answers

    with ThreadPoolExecutor(33) as pool:
        churning = pool.submit(churn)
        try:
            answers = [answer for batch in pool.map(enqueue, range(32)) for answer in batch]
        finally:
            stop.set()
        churning.result()

    existed = sorted(pruned + db.column("select id from tickwell.job_queue"))
    assert len(existed) > 10
    assert sorted(job.id for _, job in answers if job.created) == existed
    assert len({(key, job.id) for key, job in answers}) == len(existed)


def test_overlapping_keyed_batches_in_opposite_orders_do_not_deadlock(client, db):
    with ThreadPoolExecutor(2) as pool:
        for round in range(8):
            jobs = [NewJob("t", idempotency_key=f"{round}:{n}") for n in range(400)]
            forward, backward = pool.map(client.enqueue_many, (jobs, jobs[::-1]))
            assert [job.id for job in forward] == [job.id for job in reversed(backward)]
    assert db.value(COUNT) == 8 * 400


@pytest.mark.parametrize("keys", [[None] * 4, ["z", None, "a", "z"]])
def test_a_batch_answers_in_the_order_given(client, db, keys):
    answers = client.enqueue_many(NewJob("t", {"n": n}, idempotency_key=key) for n, key in enumerate(keys))
    stored = dict(db.rows("select id, payload -> 'n' from tickwell.job_queue"))
    repeat = keys[3] is not None
    assert [(stored[job.id], job.created) for job in answers] == [
        (0, True),
        (1, True),
        (2, True),
        (0, False) if repeat else (3, True),
    ]
    assert [stored[job_id] for job_id in sorted(stored)][:3] == [0, 1, 2]


def test_one_bad_job_refuses_its_whole_batch_and_is_named(client, db):
    with pytest.raises(EnqueueError, match="Job 2 of 3"):
        client.enqueue_many([NewJob("t"), NewJob(""), NewJob("t")])
    assert (db.value(COUNT), client.enqueue_many([])) == (0, [])


@pytest.mark.parametrize("payload", [[1, 2], "text", 7, False])
def test_a_payload_may_be_any_json(client, db, payload):
    client.enqueue("t", payload)
    client.enqueue_many([NewJob("t", payload)] * 2)
    assert db.column("select payload from tickwell.job_queue") == [payload] * 3


def test_a_job_commits_and_rolls_back_with_the_callers_transaction(dsn, db):
    with psycopg.connect(dsn, row_factory=dict_row, cursor_factory=psycopg.ClientCursor) as connection:
        Client().enqueue("undone", connection=connection)
        connection.rollback()
        Client().enqueue_many([NewJob("kept")] * 2, connection=connection)
        assert db.value(COUNT) == 0
    assert db.column("select job_type from tickwell.job_queue") == ["kept", "kept"]


def test_the_async_client_does_the_same(dsn, db):
    async def main():
        async with AsyncClient(dsn) as client, await psycopg.AsyncConnection.connect(dsn) as connection:
            await client.enqueue("undone", connection=connection)
            await connection.rollback()
            first = await client.enqueue("kept", idempotency_key="k", connection=connection)
            await connection.commit()
            assert await client.enqueue("kept", idempotency_key="k") == (first.id, False)
            with pytest.raises(EnqueueError, match="AsyncConnection"):
                await client.enqueue("t", connection=db.connection)
            await client.jobs.cancel(first.id)

    asyncio.run(main())
    assert db.rows("select job_type, status from tickwell.job_queue") == [("kept", "cancelled")]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_client_works_on_both_sides_of_a_fork(client, db):
    client.enqueue("parent")
    child = multiprocessing.get_context("fork").Process(target=client.enqueue, args=("child",))
    child.start()
    child.join(30)
    client.enqueue("parent")
    assert db.column("select job_type from tickwell.job_queue order by id") == ["parent", "child", "parent"]


def test_a_client_says_why_the_database_is_away_and_recovers_with_it(own_postgres):
    with Client(own_postgres.dsn) as client:
        client.enqueue("t")
        own_postgres.stop()
        with pytest.raises(DatabaseUnavailable, match="refused") as failure:
            client.enqueue("t")
        own_postgres.start()
        assert client.enqueue("t").created
    assert own_postgres.password not in str(failure.value)


def test_an_enqueue_is_logged_but_never_printed(client, caplog, capsys):
    structlog.reset_defaults()
    with caplog.at_level(logging.INFO, "tickwell"):
        job = client.enqueue("t")
    assert caplog.messages == [f"job.enqueued job_id={job.id} job_type='t' created=True"]
    assert capsys.readouterr() == ("", "")
