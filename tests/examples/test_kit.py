"""`tickwell.testing`."""

import asyncio
import os
import subprocess
import sys
from uuid import UUID, uuid4

import asyncpg
import psycopg
import pytest
from sqlalchemy import create_engine, make_url
from sqlalchemy.orm import Session

from tickwell import App, Client, EnqueueError, PermanentFailure, Retry, current_job
from tickwell.testing import (
    call_handler,
    call_handler_async,
    inline,
    record_enqueues,
    run_due_jobs,
    run_due_jobs_async,
    use_connection,
    use_database,
)

STATUSES = "select string_agg(job_type || ' ' || status, ', ' order by id) from tickwell.job_queue"


class Shop:
    """An order is placed, which sends a mail."""

    def __init__(self):
        self.app, self.events, self.loops = App(), [], []
        app = self.app

        @app.lifespan
        async def resources():
            self.loops.append(asyncio.get_running_loop())
            yield

        @app.before_enqueue
        def stamp(new_job):
            new_job.meta["by"] = "hook"

        @app.around
        def note(job):
            yield
            self.events.append((job.job_type, job.meta["by"]))

        @app.task(retry=Retry.fixed("1h"))
        async def mail(user: UUID):
            assert asyncio.get_running_loop() is self.loops[-1]
            return user

        @app.task(retry=Retry.fixed("1h"))
        def order(user: UUID, fail: bool = False):
            if fail:
                raise KeyError("no stock")
            if current_job().once(f"order:{user}"):
                mail.enqueue(user)

        self.mail, self.order = mail, order


BOTH = [("order", "hook"), ("mail", "hook")]


@pytest.fixture
def shop():
    return Shop()


def test_a_database_of_the_tests_own_and_one_loop_for_every_test(shop, dsn, db):
    for _ in range(2):
        with use_database(dsn):
            shop.order.enqueue(uuid4())
        assert run_due_jobs(shop.app, dsn=dsn) == {"done": 2}
    call_handler(shop.mail, {"user": uuid4()})
    assert (shop.events[:4], len(shop.loops), len(set(shop.loops))) == (BOTH * 2, 3, 1)


def test_a_modules_client_follows_each_tests_database(databases):
    client = Client()
    for _ in range(2):
        with databases.temporary(migrated=True) as dsn, use_database(dsn):
            client.enqueue("t")
            assert client.jobs.count() == 1


def test_the_async_twins_use_the_tests_loop(shop, dsn):
    async def test():
        with use_database(dsn):
            await shop.order.enqueue_async(uuid4())
            assert await run_due_jobs_async(shop.app) == {"done": 2}
        user = uuid4()
        assert await call_handler_async(shop.mail, {"user": user}) == user
        assert set(shop.loops) == {asyncio.get_running_loop()}
        assert current_job(None) is None

    asyncio.run(test())


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_inside_a_transaction_that_is_rolled_back(shop, dsn, db, driver):
    engine = create_engine(make_url(dsn).set(drivername=f"postgresql+{driver}"))
    with Session(engine) as session, use_connection(session):
        user = uuid4()
        shop.order.enqueue(user)
        shop.order.enqueue(user, fail=True)
        shop.order.using(delay="1h").enqueue(user)
        shop.mail.using(expires=0).enqueue(user)
        assert run_due_jobs(shop.app, connection=session) == {"done": 2, "failed": 1}
        assert run_due_jobs(shop.app, connection=session, include_delayed=True) == {"done": 1, "failed": 1}
        statuses = session.connection().exec_driver_sql(STATUSES).scalar()
    engine.dispose()
    assert statuses == "order done, order failed, order done, mail skipped, mail done"
    assert (shop.events[:2], db.value(STATUSES)) == (BOTH, None)


def test_inside_an_async_transaction(shop, dsn, db):
    async def test():
        connection = await asyncpg.connect(dsn)
        await connection.transaction().start()
        await shop.order.using(connection=connection).enqueue_async(uuid4())
        await shop.order.using(connection=connection).enqueue_async(uuid4(), fail=True)
        assert await run_due_jobs_async(shop.app, connection=connection) == {"done": 2, "failed": 1}
        await connection.close()

    asyncio.run(test())
    assert (shop.events, db.value(STATUSES)) == (BOTH, None)


def test_a_jobs_transaction_is_a_savepoint_in_the_tests(dsn, db):
    app = App()

    @app.task(max_attempts=1)
    def write(n: int):
        with current_job().transaction() as connection:
            connection.execute("insert into notes values (%s)", (n,))
            assert n == 1

    db.execute("create table notes (n int)")
    with psycopg.connect(dsn) as connection:
        for n in (1, 2):
            write.using(connection=connection).enqueue(n)
        assert run_due_jobs(app, connection=connection) == {"done": 1, "dead": 1}
        assert connection.execute("select n from notes").fetchall() == [(1,)]
        assert db.value("select count(*) from notes") == 0


def test_inline_needs_no_database(shop):
    user = uuid4()
    with inline(shop.app), record_enqueues() as jobs:
        first = shop.order.using(idempotency_key="k").enqueue(user)
        assert shop.events == BOTH
        assert shop.order.using(idempotency_key="k").enqueue(user) == (first.id, False)
        assert Client().wait(asyncio.run(shop.mail.enqueue_async(user)).id) == str(user)
        with pytest.raises(KeyError, match="no stock"):
            Client().enqueue("order", {"user": str(user), "fail": True})
        with pytest.raises(EnqueueError, match=r"payload\.user"):
            shop.order.enqueue(7)

        async def from_a_view():
            shop.mail.enqueue(user)

        asyncio.run(from_a_view())
    assert [job.job_type for job in jobs] == ["order", "mail", "mail", "order", "mail"]


def test_inline_a_debounced_call_during_the_run_makes_one_more_job_with_the_last_payload():
    app, seen = App(), []

    @app.task
    def reindex(version: int):
        seen.append(version)
        if version == 1:
            debounced.enqueue(2)
            debounced.enqueue(3)

    debounced = reindex.using(idempotency_key="index", debounce="1m")
    with inline(app):
        debounced.enqueue(1)
    assert seen == [1, 3]


def test_what_was_enqueued_can_be_compared(dsn, db):
    mail = App().task(name="mail")(lambda user: None)
    with use_database(dsn):
        for send in (False, True):
            with record_enqueues(send=send) as jobs:
                mail.using(delay=5).enqueue(1)
            assert jobs == [mail.using(delay=5).new_job(user=1)]
    assert db.value(STATUSES) == "mail pending"


def test_a_bad_payload_fails_a_call_as_it_would_an_attempt(shop):
    with pytest.raises(PermanentFailure, match=r"payload\.user"):
        call_handler(shop.order, {"user": 7})


def test_the_guard_fails_a_test_that_forgot_the_fixture(dsn, db, tmp_path):
    (tmp_path / "pytest.ini").write_text("[pytest]\ntickwell_guard = true")
    (tmp_path / "conftest.py").write_text('pytest_plugins = ["tickwell.testing"]')
    (tmp_path / "test_it.py").write_text("""
import contextlib, tickwell
mail = tickwell.App().task(name="mail")(lambda: None)
def test_with(tickwell_dsn, tickwell_enqueued):
    assert (mail.enqueue().created, tickwell_enqueued) == (True, [mail.new_job()])
def test_inline(tickwell_inline):
    mail.enqueue()
def test_forgot():
    with contextlib.suppress(Exception):
        mail.enqueue()
""")
    variables = {"DATABASE_URL": dsn, "TEST_DATABASE_URL": dsn, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run([sys.executable, "-m", "pytest"], capture_output=True, text=True, env=os.environ | variables)
    assert "1 failed, 2 passed" in done.stdout, done.stdout
    assert ("real DATABASE_URL" in done.stdout, db.value(STATUSES)) == (True, None)
