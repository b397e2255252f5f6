"""Searching, retrying and cancelling, and the leader's upkeep."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.harness import wait_until
from tickwell import InputError, JobFailure, NewJob, NotFoundError, Retry
from tickwell.scheduler import run_once
from tickwell.settings import load_settings


@pytest.fixture
def jobs(app):
    @app.job(max_attempts=2, retry=Retry.fixed(0))
    def fails(job):
        raise JobFailure(code=job.payload.get("code", "UPSTREAM_5XX"))

    app.job(name="works")(lambda job: job.once(f"key{job.id}"))
    return app.client.jobs


def test_search_by_each_filter_with_keyset_paging(app, jobs, work):
    a, b, c = (
        job.id
        for job in app.client.enqueue_many(
            [
                NewJob("fails", {"code": "NOT_FOUND"}, org="acme"),
                NewJob("fails", queue="mail"),
                NewJob("works", org="acme", idempotency_key="k"),
            ]
        )
    )
    work()
    hour_ago = datetime.now(UTC) - timedelta(hours=1)
    for search, expected in [
        ({}, [c, b, a]),
        ({"status": "dead"}, [b, a]),
        ({"status": ["done", "pending"]}, [c]),
        ({"job_type": "fails", "org": "acme"}, [a]),
        ({"error_code": "UPSTREAM_5XX"}, [b]),
        ({"queue": "mail"}, [b]),
        ({"idempotency_key": "k"}, [c]),
        ({"org": "' or true --"}, []),
        ({"since": hour_ago}, [c, b, a]),
        ({"until": hour_ago}, []),
    ]:
        assert ([job.id for job in jobs.list(**search)], jobs.count(**search)) == (expected, len(expected))
    assert [job.id for job in jobs.list(limit=1, before=c)] == [b]


@pytest.mark.parametrize(("mode", "attempts"), [("now", [1, 2, 3]), ("reset", [1, 2, 1, 2]), ("later", [1, 2])])
def test_retry_modes_keep_the_history(app, jobs, work, db, mode, attempts):
    job = app.client.enqueue("fails")
    work()
    assert jobs.retry(job.id, mode).status == "pending"
    work()
    assert [attempt.attempt for attempt in jobs.get(job.id).history] == attempts
    assert db.value("select run_at > now() + interval '4 minutes' from tickwell.job_queue") == (mode == "later")
    assert db.rows("select actor, action, target, detail ->> 'mode' from tickwell.audit_log") == [
        ("python", "job.retry", str(job.id), mode)
    ]


def test_a_job_that_is_done_can_be_neither_retried_nor_cancelled(app, jobs, work, db):
    job = app.client.enqueue("works")
    work()
    for change in (jobs.retry, jobs.cancel):
        with pytest.raises(InputError, match="is done, so it cannot be"):
            change(job.id)
        with pytest.raises(NotFoundError):
            change(404)
    assert db.row("select tickwell.retry_job(%s), tickwell.cancel_job(%s)", (job.id, job.id)) == (False, False)
    assert db.value("select count(*) from tickwell.audit_log") == 0


def test_a_job_can_be_retried_after_another_took_its_released_key(app, jobs, work):
    first = app.client.enqueue("fails", idempotency_key="k", release_key=True)
    work()
    second = app.client.enqueue("fails", idempotency_key="k", release_key=True)
    assert jobs.retry(first.id).status == "pending"
    assert app.client.enqueue("fails", idempotency_key="k") == (second.id, False)
    assert [job.id for job in jobs.list(idempotency_key="k")] == [second.id, first.id]


def test_a_whole_search_is_cancelled_and_retried_and_nothing_else(app, jobs, db):
    app.client.enqueue_many(NewJob("works", org="acme" if n % 5 else "other", delay="1h") for n in range(1500))
    assert jobs.retry_all(org="acme") == 0, "jobs that merely wait for their time must not be run early"
    assert jobs.cancel_all(org="acme") == 1200
    assert jobs.retry_all(org="acme", status="cancelled") == 1200
    assert db.rows("select org, count(*) from tickwell.job_queue where run_at <= now() group by 1") == [("acme", 1200)]
    audited = "select sum(jsonb_array_length(detail -> 'ids')) from tickwell.audit_log where action = 'job.cancel'"
    assert db.value(audited) == 1200
    with pytest.raises(InputError, match="at least one filter"):
        jobs.cancel_all()


def test_pruning_keeps_dead_jobs_and_follows_each_retention(app, jobs, work, dsn, db):
    dead, retried, recent = (app.client.enqueue(job_type).id for job_type in ("fails", "fails", "works"))
    work()
    jobs.retry(retried, "later")
    jobs.cancel(retried)
    db.execute(
        "insert into tickwell.job_queue (job_type, status, finished_at) select 't', 'done', now() from "
        "generate_series(1, 2500)"
    )
    db.execute("update tickwell.job_queue set finished_at = now() - interval '8 days' where id <> %s", (recent,))
    counts = "select (select count(*) from tickwell.audit_log), (select count(*) from tickwell.once_keys)"

    run_once(load_settings(database_url=dsn))
    assert db.column("select id from tickwell.job_queue order by id") == [dead, recent]
    assert db.column("select distinct job_id from tickwell.job_attempts order by 1") == [dead, recent]
    assert db.row(counts) == (2, 1)
    run_once(
        load_settings(database_url=dsn, retention="never", dead_retention="7d", audit_retention=0, once_retention=0)
    )
    assert (db.column("select id from tickwell.job_queue"), db.row(counts)) == ([recent], (0, 0))


def test_a_new_job_type_waits_visibly_for_a_worker_that_has_it(client, cluster, ledger, reaches):
    job = client.enqueue("brand_new")
    cluster.worker(), cluster.scheduler()
    wait_until(lambda: client.jobs.get(job.id).waiting_for == "No live worker of its queue has this job type.")
    assert "Jobs of type brand_new are waiting" in cluster.run("status").stdout

    cluster.worker(
        app=cluster.write_app("from tickwell import App\napp = App()\napp.job(name='brand_new')(lambda: 1)", "new")
    )
    assert reaches(job.id, "done").attempts == 1


def test_a_job_dies_of_no_handler_only_where_a_worker_is_up(client, cluster, ledger, reaches):
    unserved, future = client.enqueue("unknown", queue="unserved"), client.enqueue("unknown", delay="1h")
    orphan = client.enqueue("unknown")
    cluster.worker("--queue", "default"), cluster.scheduler(env={"TICKWELL_NO_HANDLER_AFTER": "0.5"})
    dead = reaches(orphan.id, "dead")
    assert (dead.error_code, dead.attempts) == ("NO_HANDLER", 0)
    assert [client.jobs.get(job.id).status for job in (unserved, future)] == ["pending", "pending"]
