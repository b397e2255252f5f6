"""`timeout=`, `expires=`, `debounce=`, `max_wait=` and `meta=`."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import psycopg
import pytest

from tests.harness import wait_until
from tickwell import EnqueueError, NewJob, current_job


@pytest.fixture
def call(client):
    return lambda n, **options: client.enqueue("t", {"n": n}, **{"idempotency_key": "k", "debounce": 0.001} | options)


@pytest.fixture
def claim(db):
    """As a worker of the first release claims."""

    def claim():
        db.execute("update tickwell.job_queue set run_at = least(run_at, now()) where finished_at is null")
        query = "select job_id from tickwell.claim_jobs('w', '1 min', %s, null, 10) where job_id is not null"
        return db.column(query, (json.dumps({"t": {"max_attempts": 2}}),))

    return claim


def test_a_job_has_its_own_timeout(app, work, client):
    @app.task(max_attempts=1)
    def slow():
        wait_until(lambda: current_job().should_stop)

    job = slow.using(timeout="50ms").enqueue()
    assert work() == {"dead": 1}
    assert client.jobs.get(job.id).error == "Timed out after 50ms."


def test_a_job_that_did_not_start_in_time_is_skipped(app, work, client):
    task = app.task(name="t")(lambda: None)
    late = [task.using(expires=when).enqueue() for when in (0, datetime.now(UTC) - timedelta(hours=1))]
    task.using(expires="1h").enqueue()
    assert work()["done"] == 1
    assert {(job.status, job.error_code) for job in (client.jobs.get(each.id) for each in late)} == {
        ("skipped", "EXPIRED")
    }


def test_each_call_puts_the_job_off_up_to_max_wait(client, call):
    first = call(1, debounce="1h", max_wait="3h")
    due = client.jobs.get(first.id).run_at
    assert call(2, debounce="1h", max_wait="3h", meta={"by": 2}) == (first.id, False)
    job = client.jobs.get(first.id)
    assert (job.run_at > due, job.payload, job.meta) == (True, {"n": 2}, {"by": 2})
    call(3, debounce="5h", max_wait="3h")
    assert client.jobs.get(first.id).run_at == job.created_at + timedelta(hours=3)


@pytest.mark.parametrize(
    "ending",
    [
        "select tickwell.finish_jobs('w', array[%s::bigint], '{1}', null, '[]')",
        "select tickwell.complete_in_transaction('w', %s, 1)",
        "select tickwell.end_attempt('w', %s, 1, 'dead', 'X', 'x', null, null)",
        "select tickwell.end_attempt('w', id, 1, 'retry', 'X', 'x', null, 60), tickwell.cancel_job(id) "
        "from (select %s::bigint) as job (id)",
    ],
    ids=["done", "committed", "dead", "cancelled"],
)
def test_calls_during_the_run_make_one_more_job_after_it(client, db, call, claim, ending):
    first = call(1)
    assert claim() == [first.id]
    second = call(2)
    assert (second.created, call(3), claim()) == (True, (second.id, False), [])
    assert "holds its key" in client.jobs.get(second.id).waiting_for
    db.execute(ending, (first.id,))
    assert call(4) == (second.id, False)
    assert claim() == [second.id]
    assert [client.jobs.get(job.id).payload["n"] for job in (first, second)] == [1, 4]
    db.execute(ending, (second.id,))
    assert client.enqueue("t", idempotency_key="k").created


def test_a_cancelled_follower_is_replaced_and_can_be_retried(client, db, call, claim):
    first = call(1)
    claim()
    second = call(2)
    client.jobs.cancel(second.id)
    third = call(3)
    assert (third.created, claim()) == (True, [])
    db.execute("select tickwell.complete_in_transaction('w', %s, 1)", (first.id,))
    client.jobs.retry(second.id)
    assert sorted(claim()) == [second.id, third.id]


def test_a_debounce_leaves_another_kind_of_job_alone(client, call):
    for key, job_type, debounce in [("plain", "t", None), ("other", "u", 5)]:
        holder = client.enqueue(job_type, {"n": 0}, idempotency_key=key, debounce=debounce)
        assert call(1, idempotency_key=key) == (holder.id, False)
        assert client.jobs.get(holder.id).payload == {"n": 0}


def test_racing_calls_never_overlap_and_the_last_one_runs(app, work, call):
    seen, alone, order = [], threading.Lock(), threading.Lock()
    numbers = iter(range(10_000))

    @app.task(name="t", max_attempts=1)
    def index(n: int):
        assert alone.acquire(blocking=False)
        seen.append(n)
        if len(seen) < 20:
            # Calls that race with one another, with the claim and with this job's end.
            for _ in range(3):
                pool.submit(call, -1)
            with order:
                call(next(numbers))
        alone.release()

    with ThreadPoolExecutor(3) as pool:
        call(next(numbers))
        wait_until(lambda: "dead" in work() or len(seen) >= 20)
    call(9999)
    wait_until(lambda: "dead" in work() or seen[-1] == 9999)
    assert (len(seen) > 20, seen[-1], app.client.jobs.count(status=["dead", "pending"])) == (True, 9999, 0)


def test_a_batch_answers_in_order(client):
    debounced = [NewJob("t", {"n": n}, idempotency_key=key, debounce=60) for n, key in enumerate("zaz")]
    z, a, again, plain = client.enqueue_many([*debounced, NewJob("t", [None])])
    assert (z.id < a.id < plain.id, again) == (True, (z.id, False))
    assert [client.jobs.get(job.id).payload for job in (z, plain)] == [{"n": 2}, [None]]


def test_a_batch_keeps_each_jobs_own_options(client, db):
    jobs = [NewJob("t", {"a": None}, meta={"b": None}, delay=60, queue="q"), NewJob("t", timeout=5, expires=60)]
    first, second = (client.jobs.get(job.id) for job in client.enqueue_many(jobs))
    assert (first.payload, first.meta, first.queue, first.timeout) == ({"a": None}, {"b": None}, "q", None)
    assert first.run_at == second.expires_at == first.created_at + timedelta(seconds=60)
    by_sql = db.value("""select tickwell.enqueue('t', '{"a": null}', meta => '{"b": null}')""")
    stored = "select payload, options from tickwell.job_queue where id = %s"
    assert db.row(stored, (by_sql,)) == db.row(stored, (first.id,))


def test_sql_and_the_command_take_the_options(client, db, tickwell):
    by_sql = db.value(
        """select tickwell.enqueue('t', idempotency_key => 'a', timeout => '90 s', expires => '1 hour',
        debounce => '1 min', max_wait => '5 min', meta => '{"a": 1}')"""
    )
    flags = "--key b --timeout 90 --expires 1h --debounce 1m --max-wait 5m".split()  # noqa: SIM905
    by_command = tickwell("enqueue", "t", *flags, "--meta", '{"a": 1}', "--json")[1]["id"]
    for job in map(client.jobs.get, (by_sql, by_command)):
        assert (job.timeout, job.debounce, job.max_wait, job.meta) == (90, 60, 300, {"a": 1})
        assert (job.expires_at - job.created_at, job.run_at - job.created_at) == (timedelta(hours=1), timedelta(0, 60))
    assert "1m30s" in tickwell("jobs", "show", by_sql)[1]
    dated = tickwell("enqueue", "t", "--expires", "2040-01-01T00:00Z", "--json")[1]["id"]
    assert client.jobs.get(dated).expires_at == datetime(2040, 1, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    ("options", "in_sql", "words"),
    [
        ({"debounce": 5}, "debounce => '5 s'", "needs an idempotency_key"),
        ({"max_wait": 5}, "max_wait => '5 s'", "together with debounce"),
        ({"timeout": 0}, "timeout => '0'", "more than zero"),
        ({"expires": -1}, "expires => '-1 s'", "expires"),
        ({"meta": [1]}, "meta => '[1]'", "meta must be"),
        ({"meta": {"a": "x" * 9000}}, "meta => jsonb_build_object('a', repeat('x', 9000))", "8 KB"),
    ],
)
def test_a_bad_option_is_refused_by_name(client, db, options, in_sql, words):
    with pytest.raises(EnqueueError, match=words):
        client.enqueue("t", **options)
    with pytest.raises(psycopg.Error, match=f"INVALID_ARGUMENT: .*{words}"):
        db.execute(f"select tickwell.enqueue('t', {in_sql})")
