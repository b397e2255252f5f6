"""The code in the manual, run as it is printed."""

import asyncio
import re
import subprocess
import sys
from pathlib import Path

import pytest
from sqlalchemy import create_engine, make_url, text
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

from tickwell import App, InputError
from tickwell.testing import run_due_jobs

ROOT = Path(__file__).parents[2]
COUNTS = "select (select count(*) from orders), (select count(*) from tickwell.job_queue)"


def snippets(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run(*sources, **names):
    for source in sources:
        exec(source, names)
    return names


def test_the_testing_page(dsn, tmp_path, monkeypatch):
    for source in snippets("docs/testing.md"):
        (tmp_path / source.split()[1]).write_text(source)
    monkeypatch.setenv("TEST_DATABASE_URL", dsn)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q"], capture_output=True, text=True)
    assert "4 passed" in done.stdout, done.stdout


def test_the_kit_never_falls_back_on_database_url(dsn, monkeypatch):
    monkeypatch.setenv("DATABASE_URL", dsn)
    with pytest.raises(InputError, match="tickwell_dsn"):
        run_due_jobs(App())


def test_the_pages_on_jobs_limits_and_schedules(tickwell_dsn, tickwell_client):
    names = run(
        *snippets("docs/jobs.md"),
        *snippets("docs/once.md"),
        *snippets("docs/limits.md"),
        *snippets("docs/schedules.md"),
    )
    assert tickwell_client.jobs.cancel_all(job_type="charge", status="pending") == 1002
    assert [tickwell_client.jobs.cancel_all(job_type=name) for name in ("send_mail", "reindex")] == [12, 1]
    tickwell_client.jobs.retry(names["job"].id)
    assert run_due_jobs(names["app"]) == {"done": 1}
    assert [each.name for each in tickwell_client.schedules.list()] == ["report:acme", "send_digest"]


def test_the_page_on_hooks(tickwell_client):
    names = run(*snippets("docs/hooks.md"))
    names["request_id"].set("r1")
    job = names["whoami"].enqueue()
    names["request_id"].set(None)
    assert run_due_jobs(names["app"]) == {"done": 1}
    assert tickwell_client.wait(job.id) == {"request": "r1", "open": True}


def test_the_page_on_workflows(tickwell_client):
    names = run(*snippets("docs/workflows.md"))
    names["test_an_approved_user_is_exported"]()
    names["test_onboarding_on_a_real_worker"](tickwell_client)


def test_the_pages_for_those_who_move(tickwell_client):
    assert run_due_jobs(run(*snippets("docs/from-celery.md"))["app"], include_delayed=True) == {"done": 2}
    run_due_jobs(run(*snippets("docs/from-apscheduler.md"))["app"])
    assert [each.name for each in tickwell_client.schedules.list()] == ["report:ops", "report:web"]


def test_the_tutorial(dsn, tmp_path, monkeypatch):
    for source in snippets("docs/tutorial.md"):
        (tmp_path / source.split()[1]).write_text(source)
    monkeypatch.setenv("TEST_DATABASE_URL", dsn)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q"], capture_output=True, text=True)
    assert "1 passed" in done.stdout, done.stdout


def test_the_sql_on_the_pages(db):
    for page in ("docs/sql.md", "docs/schedules.md"):
        db.execute(snippets(page, "sql")[0])
    assert db.row("select j.job_type, s.name from tickwell.job_queue as j, tickwell.schedules as s") == (
        "charge",
        "sweep",
    )


@pytest.mark.parametrize(("ending", "count"), [("commit", 1), ("rollback", 0)])
def test_sqlalchemy(dsn, db, app, ending, count):
    charge = app.task(name="charge")(lambda order: None)
    db.execute("create table orders (id int)")
    url = make_url(dsn).set(drivername="postgresql+psycopg")
    plain, awaited = snippets("docs/frameworks.md")
    engine = create_engine(url)
    with Session(engine) as session:
        run(plain, charge=charge, text=text)["place_order"](session)
        getattr(session, ending)()
    engine.dispose()

    async def main():
        engine = create_async_engine(url)
        async with AsyncSession(engine) as session:
            await run(awaited, charge=charge, text=text)["place_order"](session)
            await getattr(session, ending)()
        await engine.dispose()

    asyncio.run(main())
    assert db.row(COUNTS) == (2 * count, 2 * count)
