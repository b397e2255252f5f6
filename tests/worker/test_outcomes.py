"""What a handler returns or raises, and what is recorded."""

import asyncio
import functools
from datetime import timedelta

import pytest

from tests.harness import wait_until
from tickwell import JobFailure, JobNotDone, NewJob, PermanentFailure, Retry, Snooze

at_once = Retry.fixed(0)


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError("no words")


def raising(app, error, **options):
    """Registers a plain and an async handler that raise this, and enqueues a job for each."""

    def plain():
        raise error

    async def awaited():
        raise error

    return [app.job(**options)(handler).enqueue().id for handler in (plain, awaited)]


def test_failures_are_retried_until_the_budget_is_spent_and_each_is_recorded(app, work):
    for job_id in raising(app, ValueError("no luck"), retry=at_once):
        work()
        job = app.client.jobs.get(job_id)
        assert (job.status, job.attempts, job.error_code, job.error) == (
            "dead",
            5,
            "HANDLER_ERROR",
            "ValueError: no luck",
        )
        assert [attempt.attempt for attempt in job.history] == [1, 2, 3, 4, 5]
        assert all(a.worker and a.duration >= 0 and "raise error" in a.traceback for a in job.history)


def test_a_burst_does_not_miss_a_retry_that_is_written_during_a_survey(app, work, db):
    # Every survey now ends slowly, so the outcome is written after one has looked and before it answers.
    db.execute("""
        alter function tickwell.survey_lanes rename to survey_at_once;
        create function tickwell.survey_lanes(text[], text[], out a json, out b float8, out c float8)
        language plpgsql as $$
        begin
            select * into a, b, c from tickwell.survey_at_once($1, $2);
            perform pg_sleep(0.1);
        end $$
    """)
    claiming = "select count(*) from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'"

    @app.job(retry=at_once, max_attempts=3)
    def fails(job):
        wait_until(lambda: job.attempt > 1 or db.value(claiming))
        raise ValueError

    # The second job's outcome sets off the claim that the first one waits for.
    app.job(name="quick")(lambda: None).enqueue()
    fails.enqueue()
    assert work() == {"done": 1, "failed": 2, "dead": 1}


def test_a_success_after_a_failure_keeps_both_attempts_and_the_result(app, work, db):
    job = app.job(name="t", retry=at_once)(lambda job: {"value": 1 / (job.attempt - 1)}).enqueue()
    assert work() == {"failed": 1, "done": 1}
    assert app.client.wait(job.id) == {"value": 1}
    assert db.rows("select attempt, error_code from tickwell.job_attempts order by 1") == [
        (1, "HANDLER_ERROR"),
        (2, None),
    ]
    assert db.row("select error_code, error, locked_until from tickwell.job_queue") == (None, None, None)


@pytest.mark.parametrize(
    ("error", "code", "status"),
    [
        (JobFailure("slow down", code="RATE_LIMITED"), "RATE_LIMITED", "failed"),
        (JobFailure(code="UPSTREAM_5XX"), "UPSTREAM_5XX", "failed"),
        (TimeoutError(), "TIMEOUT", "failed"),
        (ConnectionResetError(), "NETWORK_ERROR", "failed"),
        (SystemExit(3), "HANDLER_ERROR", "failed"),
        (KeyboardInterrupt(), "HANDLER_ERROR", "failed"),
        (asyncio.CancelledError(), "HANDLER_ERROR", "failed"),
        (PermanentFailure("no such customer"), "PERMANENT_FAILURE", "dead"),
        (ExceptionGroup("task group", [PermanentFailure(code="CARD_STOLEN")]), "CARD_STOLEN", "dead"),
        (JobFailure(code="AUTHENTICATION_FAILED"), "AUTHENTICATION_FAILED", "dead"),
        (JobFailure(code="NOT_FOUND"), "NOT_FOUND", "dead"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_an_error_decides_its_code_and_whether_it_is_retried(app, work, db, error, code, status):
    raising(app, error, retry=Retry.fixed("1h"))
    work()
    assert db.rows("select status, attempts, error_code from tickwell.job_queue") == [(status, 1, code)] * 2


def test_system_exit_in_a_handlers_own_task_does_not_end_the_worker(app, work):
    async def leave():
        raise SystemExit(1)

    @app.job(max_attempts=1)
    async def outer():
        await asyncio.create_task(leave())

    outer.enqueue()
    assert work() == {"dead": 1}


def test_retry_on_narrows_what_is_retried(app, work, db):
    errors = [KeyError(), ValueError(), JobFailure()]

    @app.job(retry_on=LookupError, retry=Retry.fixed("1h"))
    def picky(job):
        raise errors[job.payload]

    app.client.enqueue_many(NewJob("picky", n) for n in range(3))
    work()
    assert db.column("select status from tickwell.job_queue order by id") == ["failed", "dead", "failed"]


@pytest.mark.parametrize(
    ("error", "row"),
    [
        (ValueError(), ("failed", 1, timedelta(hours=1))),
        (JobFailure(retry_after="2h"), ("failed", 1, timedelta(hours=2))),
        (Snooze("3h"), ("pending", 0, timedelta(hours=3))),
    ],
)
def test_the_next_time_is_stored_in_run_at(app, work, db, error, row):
    raising(app, error, retry=Retry.fixed("1h"))
    work()
    assert (
        db.rows("select status, attempts, date_trunc('hour', run_at - started_at) from tickwell.job_queue") == [row] * 2
    )


def test_snoozing_spends_no_attempt(app, work):
    seen = []

    @app.job(max_attempts=1)
    def patient(job):
        seen.append(job.attempt)
        if len(seen) < 4:
            raise Snooze(0)

    patient.enqueue()
    assert (work(), seen) == ({"pending": 3, "done": 1}, [1, 1, 1, 1])


def test_awkward_errors_and_results_are_cleaned_and_cut_and_harm_no_batch(app, work):
    cycle = {}
    cycle["self"] = cycle
    results = [
        ("a\x00b", "a\ufffdb"),
        ({"k\x00": "\\u0000"}, {"k\ufffd": "\\u0000"}),
        (["\ud800"], ["\ufffd"]),
        ({"n": float("nan")}, {"n": None}),
        (cycle, {"self": "…"}),
        (Unprintable(), "<unprintable Unprintable>"),
        ("fine", "fine"),
    ]
    errors = [ValueError("a\x00\ud800b"), ValueError("x" * 10**7), Unprintable(), JobFailure(code="\x00")]

    @app.job
    async def returns(job):
        return results[job.payload][0] if job.payload >= 0 else "x" * 10**7

    @app.job(max_attempts=1)
    async def raises(job):
        raise errors[job.payload]

    *returned, huge = app.client.enqueue_many(NewJob("returns", n) for n in [*range(len(results)), -1])
    raised = app.client.enqueue_many(NewJob("raises", n) for n in range(len(errors)))
    assert work(concurrency=20) == {"done": len(results) + 1, "dead": len(errors)}

    assert [app.client.wait(job.id) for job in returned] == [stored for _, stored in results]
    assert app.client.wait(huge.id).items() >= {"truncated": True, "bytes": 10**7 + 2}.items()
    attempts = [app.client.jobs.get(job.id).history[0] for job in raised]
    assert attempts[0].error == "ValueError: a\ufffd\ufffdb"
    assert len(attempts[1].error) <= 2000 and len(attempts[1].traceback) <= 8000
    assert attempts[2].error == "Unprintable: <unprintable Unprintable>"


def test_a_password_in_an_error_is_not_stored(app, work, db):
    raising(app, ValueError("postgresql://app:hunter2@db/x and password=hunter2"), max_attempts=1)
    work()
    assert db.column("select distinct error from tickwell.job_attempts") == [
        "ValueError: postgresql://app:***@db/x and password=***"
    ]


def test_a_coroutine_behind_a_plain_decorator_is_awaited(app, work):
    async def answer(job):
        return 42

    job = app.job(functools.wraps(answer)(lambda job: answer(job))).enqueue()
    work()
    assert app.client.wait(job.id) == 42


def test_waiting_ends_with_the_jobs_error_or_a_timeout(app, work):
    job_id, _ = raising(app, PermanentFailure("card stolen"))
    with pytest.raises(TimeoutError):
        app.client.wait(job_id, timeout=0.05)
    work()
    with pytest.raises(JobNotDone, match="is dead: card stolen") as failure:
        asyncio.run(app.async_client.wait(job_id))
    assert failure.value.code == "PERMANENT_FAILURE"
