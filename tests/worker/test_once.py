"""`job.transaction()` and `job.once()`."""

import random
import threading

import psycopg
import pytest

from tests.harness import wait_until
from tickwell import NewJob, Retry

TOTAL = "select total from balance"
ADD = "update balance set total = total + 1"


@pytest.fixture(autouse=True)
def _balance(db):
    db.execute("create table balance as select 0 as total")


def test_writes_commit_with_the_completion_or_not_at_all(app, work, db):
    @app.job(retry=Retry.fixed(0))
    def plain(job):
        with job.transaction() as connection:
            connection.execute(ADD)
            return 1 / (job.attempt - 1)

    @app.job(retry=Retry.fixed(0))
    async def awaited(job):
        async with job.transaction() as connection:
            await connection.execute(ADD)
            return 1 / (job.attempt - 1)

    jobs = [plain.enqueue(), awaited.enqueue()]
    assert work() == {"failed": 2, "done": 2}
    assert (db.value(TOTAL), [app.client.wait(job.id) for job in jobs]) == (2, [1, 1])


@pytest.mark.parametrize("afterwards", ["raise", "open a second transaction"])
def test_nothing_that_a_handler_does_after_its_commit_runs_the_job_again(app, work, db, afterwards):
    @app.job(retry=Retry.fixed(0))
    def careless(job):
        for _ in range(2):
            with job.transaction() as connection:
                connection.execute(ADD)
            if afterwards == "raise":
                raise ValueError

    careless.enqueue()
    assert (work(), db.value(TOTAL)) == ({"done": 1}, 1)


def test_a_handler_cannot_commit_without_the_completion(app, work, db):
    @app.job(max_attempts=1)
    def eager(job):
        with job.transaction() as connection:
            connection.execute(ADD)
            connection.commit()

    eager.enqueue()
    assert (work(), db.value(TOTAL)) == ({"dead": 1}, 0)


def test_a_cancellation_rolls_the_transaction_back(app, work, db):
    @app.job
    def cancelled_meanwhile(job):
        with job.transaction() as connection:
            connection.execute(ADD)
            app.client.jobs.cancel(job.id)

    cancelled_meanwhile.enqueue()
    assert (work(), db.value(TOTAL)) == ({"cancelled": 1}, 0)


def test_a_follow_up_job_commits_with_the_transaction(app, work, db):
    @app.job(retry=Retry.fixed(0))
    def first(job):
        with job.transaction() as connection:
            app.client.enqueue("second", connection=connection)
            if job.attempt == 1:
                raise psycopg.OperationalError

    first.enqueue()
    work()
    assert db.column("select job_type from tickwell.job_queue order by id") == ["first", "second"]


def test_waiting_returns_the_result_that_follows_the_commit(app, work):
    committed, proceed = threading.Event(), threading.Event()

    @app.job
    def slow_to_return(job):
        with job.transaction():
            pass
        committed.set()
        proceed.wait(30)
        return "receipt"

    job = slow_to_return.enqueue()
    worker = threading.Thread(target=work)
    worker.start()
    assert committed.wait(30)
    with pytest.raises(TimeoutError):
        app.client.wait(job.id, timeout=0.05)
    proceed.set()
    assert app.client.wait(job.id, timeout=30) == "receipt"
    worker.join()


def test_a_frozen_workers_open_transaction_is_ended_so_that_the_retry_can_write(client, db, cluster, ledger, reaches):
    cluster.env["TICKWELL_JOB_LEASE"] = "1.5"
    job = client.enqueue("gated_deposit")
    frozen = cluster.worker()
    ledger.wait_for("started")
    frozen.freeze()
    cluster.worker()
    reaches(job.id, "done")
    ledger.open_gate()
    frozen.resume()
    frozen.wait_for_event("job.outcome_refused")
    assert db.value(TOTAL) == 1


def test_2000_deposits_add_up_exactly_while_workers_are_killed_and_frozen(client, db, cluster, ledger):
    cluster.env |= {"TICKWELL_JOB_LEASE": "1.5", "TICKWELL_LOG_LEVEL": "warning", "TICKWELL_MAX_PROCESSES": "1"}
    chance = random.Random(3)
    amounts = [chance.randrange(1, 1000) for _ in range(2000)]
    kinds = ["deposit", "deposit_async"]
    workers = [cluster.worker("--concurrency", 4) for _ in range(3)]
    done = "select count(*) from tickwell.job_queue where status = 'done'"
    busy = "select split_part(locked_by, ':', 2)::int from tickwell.job_queue where status = 'running'"

    for wave, fault in enumerate(chance.sample(["kill", "freeze"] * 2, 4)):
        client.enqueue_many(NewJob(chance.choice(kinds), {"amount": amount}) for amount in amounts[wave::4])
        target = wave * 500 + chance.randrange(20, 200)
        wait_until(lambda target=target: db.value(done) >= target, 60)
        victim = chance.choice([node for node in workers if node.pid in db.column(busy)] or workers)
        if fault == "kill":
            victim.kill()
            workers[workers.index(victim)] = cluster.worker("--concurrency", 4)
        else:
            victim.freeze()
            wait_until(lambda victim=victim: victim.pid not in db.column(busy), 60)
            victim.resume()

    wait_until(lambda: db.value(done) == 2000, 90)
    assert db.value(TOTAL) == sum(amounts)
    assert db.value("select count(*) from tickwell.job_attempts where error_code = 'JOB_LOCK_TIMEOUT_RECLAIMED'") > 0


def test_a_once_key_is_won_by_one_attempt_of_one_job(app, work):
    sent = []

    @app.job(retry=Retry.fixed(0))
    def email(job):
        if job.once("report:7:2027-W05"):
            sent.append(job.id)
            raise ConnectionError("after sending")

    app.client.enqueue_many([NewJob("email")] * 20)
    assert (work(), len(sent)) == ({"done": 20, "failed": 1}, 1)


def test_only_its_holder_can_give_a_once_key_back(app, work):
    answers = []

    @app.job
    def fickle(job):
        job.release_once("k")
        answers.append(job.once("k"))
        job.release_once("k")
        answers.append(job.once("k"))

    app.client.enqueue_many([NewJob("fickle")] * 2)
    work(concurrency=1)
    assert answers == [True, True, False, False]
