"""A scheduler and a worker in the application's own process."""

import asyncio
import logging
import signal
import sys
import threading
from types import ModuleType

import anyio
import pytest
import structlog

from tests.harness import wait_until
from tickwell import App, Client
from tickwell.errors import InputError, TickwellError
from tickwell.integrations.asgi import running

LEADERS = "select count(*) from tickwell.scheduler_leader where expires_at > now()"


async def until(condition):
    return await asyncio.to_thread(wait_until, condition)


def state_of_the_process():
    handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    return handlers, logging.root.handlers[:], logging.root.level, structlog.get_config()


def test_ticks_and_jobs_run_on_the_hosts_loop_and_the_process_is_left_as_it_was(app, db):
    loops, earlier = [], set(threading.enumerate())

    @app.job(cron="@every 1s")
    async def tick():
        loops.append(asyncio.get_running_loop())

    async def host():
        before = state_of_the_process()
        async with running(app, concurrency=2) as nodes:
            await until(lambda: loops and db.value("select count(*) = 2 from tickwell.nodes"))
            assert (nodes.alive, nodes.problem, state_of_the_process()) == (True, None, before)
        assert set(loops) == {asyncio.get_running_loop()}
        assert not nodes.alive and len(asyncio.all_tasks()) == 1

    asyncio.run(host())
    wait_until(lambda: db.value("select count(*) = 0 from tickwell.nodes"))
    assert not db.value(LEADERS)
    duties = {f"tickwell-{name}" for name in ("lease", "expansion", "upkeep", "second-look", "heartbeat")}
    wait_until(lambda: not duties & {thread.name for thread in set(threading.enumerate()) - earlier})


@pytest.mark.parametrize(("patient", "status", "attempts"), [(True, "done", 1), (False, "pending", 0)])
def test_leaving_drains_and_a_host_that_will_not_wait_gets_its_jobs_handed_back(app, patient, status, attempts):
    began, may_end = asyncio.Event(), asyncio.Event()

    @app.job
    async def slow():
        began.set()
        await may_end.wait()

    async def host(handles):
        async with running(app, scheduler=False) as nodes:
            handles.append(nodes)
            await began.wait()

    async def main():
        task = asyncio.create_task(host(handles := []))
        await until(lambda: handles and handles[0].problem == "shutting down")
        may_end.set() if patient else task.cancel()
        await asyncio.wait([task])
        assert task.cancelled() != patient

    job_id = slow.enqueue().id
    asyncio.run(main())
    job = app.client.jobs.get(job_id)
    assert (job.status, job.attempts) == (status, attempts)


def test_an_app_takes_the_name_that_the_command_would_give_it(app, monkeypatch):
    for name in ("shop.jobs", "shop.main"):
        monkeypatch.setitem(sys.modules, name, ModuleType(name))
        sys.modules[name].jobs = app
    app.job(name="report", cron="@daily")(lambda: None)

    async def host():
        async with running(app, scheduler=False):
            return await until(app.client.schedules.list)

    assert [schedule.app for schedule in asyncio.run(host())] == ["shop.jobs"]


def test_modules_are_imported_and_lifespan_hooks_are_open_for_just_as_long_as_the_block(app, tmp_path, monkeypatch):
    (tmp_path / "late_handlers.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    app.modules, steps = ["late_handlers"], []

    @app.lifespan
    async def resources():
        await asyncio.sleep(0.01)
        if steps:
            raise OSError("no route to the cache")
        steps.append("open")
        yield
        steps.append("closed")

    async def host():
        async with running(app):
            steps.append("inside")

    asyncio.run(host())
    assert sys.modules.pop("late_handlers", None)
    with pytest.raises(TickwellError, match="resources failed: OSError: no route"):
        asyncio.run(host())
    assert steps == ["open", "inside", "closed"]


def test_mistakes_stop_the_start(empty_dsn):
    async def enter(app, **options):
        async with running(app, **options):
            pytest.fail("It started.")

    app = App()
    with Client(empty_dsn, app=app) as app.client:
        with pytest.raises(TickwellError, match="migrate"):
            asyncio.run(enter(app))
        with pytest.raises(InputError, match="concurrency"):
            asyncio.run(enter(app, concurrency=0))
    with pytest.raises(InputError, match=r"tickwell\.App"):
        asyncio.run(enter(object()))


def test_a_cancel_scope_which_cancels_every_await_still_gets_a_whole_stop(app, db):
    began = asyncio.Event()

    @app.job
    async def slow():
        began.set()
        await asyncio.sleep(600)

    async def host():
        with anyio.CancelScope() as scope:
            async with running(app) as nodes:
                await began.wait()
                await until(lambda: db.value(LEADERS))
                scope.cancel()
                await asyncio.sleep(600)
        assert (nodes.alive, db.value(LEADERS), app.client.jobs.get(job_id).status) == (False, 0, "pending")

    job_id = slow.enqueue().id
    anyio.run(host)
