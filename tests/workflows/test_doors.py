"""Workflows through the commands and the test kit. tests/web/test_workflows.py has HTTP and the job's page."""

import asyncio

import psycopg
import pytest

from tickwell import App, ChildrenFailed, InputError, TickwellError, current_job
from tickwell.testing import call_handler, call_handler_async, inline, run_due_jobs, run_due_jobs_async


def declare(app):
    @app.task
    async def half(number: int):
        return 12 // number

    @app.task
    def plain(numbers: list[int]):
        job = current_job()
        job.sleep("nap", "3d")
        pair = job.step("pair", tuple, "ab")
        return pair, job.wait_for("go", "1d"), job.gather("halves", map(half.new_job, numbers))

    @app.task
    async def awaited(numbers: list[int]):
        job = current_job()
        await job.sleep_async("nap", "3d")
        pair = await job.step_async("pair", tuple, "ab")
        return pair, await job.wait_for_async("go"), await job.gather_async("halves", map(half.new_job, numbers))

    return plain, awaited


def test_the_commands(tickwell, app, work, client):
    plain, _ = declare(app)
    job_id = plain.enqueue([1, 0]).id
    work()
    assert "sleeping, wakes in 3d" in tickwell("jobs", "show", job_id)[1]
    assert tickwell("jobs", "signal", job_id, "go", '{"by": "ops"}', "--json") == (0, {"stored": True})
    assert "Nothing was sent" in tickwell("jobs", "signal", job_id, "go")[1]
    run_due_jobs(app, dsn=client._dsn, include_delayed=True)

    shown = " ".join(tickwell("jobs", "show", job_id)[1].split())
    assert all(words in shown for words in ("pair", '"by": "ops"', "1 of 2 children done, 1 failed")), shown
    assert "9999" not in shown
    assert [each["id"] for each in tickwell("jobs", "list", "--parent", job_id, "--json")[1]] == [3, 2]
    assert tickwell("jobs", "show", 2, "--json")[1]["parent_id"] == job_id

    assert tickwell("jobs", "retry", job_id, "--mode", "afresh")[0] == 0
    assert tickwell("jobs", "show", job_id, "--json")[1]["steps"] == []
    status, words = tickwell("jobs", "signal", 2, "go")
    assert (status != 0, "Job 2 is done, so it takes no signal" in words) == (True, True)


def test_with_no_queue_a_workflow_runs_straight_through():
    app = App()
    plain, awaited = declare(app)
    expected = (("a", "b"), 1, [12, 6])
    for task in (plain, awaited):
        assert call_handler(task, {"numbers": [1, 2]}, signals={"go": 1}) == expected
        assert asyncio.run(call_handler_async(task, {"numbers": [1, 2]}, signals={"go": 1})) == expected
        with inline(signals={"go": None}):
            assert app.client.wait(task.enqueue([3]).id) == [["a", "b"], None, [4]]
        with pytest.raises(ChildrenFailed) as failed:
            call_handler(task, {"numbers": [0]}, signals={"go": 1})
        assert isinstance(failed.value.__cause__, ZeroDivisionError)
    with pytest.raises(TimeoutError):
        call_handler(plain, {"numbers": []})
    with pytest.raises(InputError, match="signals="):
        call_handler(awaited, {"numbers": []})
    with pytest.raises(TickwellError, match="plain function"):
        plain([])


def test_inside_the_tests_transaction(app, dsn, client):
    plain, awaited = declare(app)
    result = "select result from tickwell.job_queue where id = %s"

    @app.job
    def pay(job):
        return job.atomic_step("a", lambda connection: connection.execute("select 5").fetchone()[0])

    with psycopg.connect(dsn) as connection, connection.transaction(force_rollback=True):
        job_id, paid = plain.using(connection=connection).enqueue([2]).id, pay.enqueue(connection=connection).id
        run_due_jobs(app, connection=connection)
        run_due_jobs(app, connection=connection, include_delayed=True)
        client.jobs.signal(job_id, "go", 1, connection=connection)
        assert run_due_jobs(app, connection=connection) == {"pending": 1, "done": 2}
        assert [connection.execute(result, (each,)).fetchone()[0] for each in (job_id, paid)] == [
            [["a", "b"], 1, [6]],
            5,
        ]

    async def main():
        async with await psycopg.AsyncConnection.connect(dsn) as connection:
            job = await awaited.using(connection=connection).enqueue_async([3])
            await app.async_client.jobs.signal(job.id, "go", 2, connection=connection)
            for _ in range(2):
                await run_due_jobs_async(app, connection=connection, include_delayed=True)
            assert await (await connection.execute(result, (job.id,))).fetchone() == ([["a", "b"], 2, [4]],)
            await connection.rollback()

    asyncio.run(main())
    assert client.jobs.count() == 0
