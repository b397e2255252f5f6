"""A job that could start does not wait for the next poll."""

import asyncio
import json

import psycopg
import pytest

from tests.harness import wait_until
from tests.model.nodes import _call
from tickwell import NewJob
from tickwell.settings import load_settings
from tickwell.worker.lanes import Findings, Lanes, Room
from tickwell.worker.node import Worker
from tickwell.worker.options import Options
from tickwell.worker.statements import take_jobs
from tickwell.worker.wake_ups import WakeUps

ROOM = Room(10, 10, 0, 0)


@pytest.mark.parametrize("obstacle", ["full", "held"])
@pytest.mark.parametrize("ended_in", ["default", "other"])
def test_a_limit_that_is_freed_during_a_claim_is_visited_again(obstacle, ended_in):
    lanes = Lanes({"sync": {"max_attempts": 1, "limits": {"total": 3}}}, concurrency=10)
    key = ("sync", "default", "normal", 0)
    lanes.note(key, 0, (0, 0))
    blocked = Findings({}, {key: (0, 0, None, [], obstacle)}, {})

    visits = lanes.plan(ROOM, 1)
    lanes.note_freed_limit(("sync", ended_in, "normal", 0), 1)
    lanes.record(visits, blocked, 1)
    visits = lanes.plan(ROOM, 1)
    assert key in [visit.lane.key for visit in visits]

    lanes.record(visits, blocked, 1)
    assert lanes.plan(ROOM, 1) == []


def test_a_worker_that_hears_nothing_runs_a_tick_that_another_has_judged(app, dsn, db, monkeypatch):
    monkeypatch.setattr(WakeUps, "run", lambda _: asyncio.Event().wait())
    monkeypatch.setattr(WakeUps, "poll_interval", 30)
    ran = asyncio.Queue()

    @app.job
    async def report(job):
        ran.put_nowait(job.schedule)

    async def main():
        db.execute("""
            insert into tickwell.job_queue (job_type, schedule, scheduled_for, run_at, gate)
            values ('report', null, null, now(), null), ('report', 's', now(), now() + interval '1 s', 'overlap')
        """)
        worker = Worker(app, app.job_types, load_settings(database_url=dsn), "deaf", Options())
        working = asyncio.create_task(worker.run())
        try:
            async with asyncio.timeout(20):
                first = await ran.get()
                db.execute("update tickwell.job_queue set gate = 'open' where gate = 'overlap'")
                return {first, await ran.get()}
        finally:
            worker.stop(1)
            await working

    assert asyncio.run(main()) == {None, "s"}


@pytest.mark.parametrize("limits", [{}, {"limits": {"total": 5}}], ids=["plain", "limited"])
def test_a_released_worker_learns_when_the_lane_that_it_emptied_has_its_next_job(client, db, limits):
    first = client.enqueue("report")
    client.enqueue("report", delay="1h")
    rules = json.dumps({"report": {"max_attempts": 1, **limits}})
    (taken, _), (_, wait) = db.rows("select job_id, wait from tickwell.claim_jobs('old', '1h', %s, null, 5)", (rules,))
    assert taken == first.id and wait == pytest.approx(3600, abs=60)


@pytest.mark.parametrize("rules", [{}, {"concurrency": 2}, {"fair": "customer"}], ids=str)
def test_a_job_at_either_end_of_time_stops_no_other(app, work, db, rules):
    app.job(name="sync", **rules)(lambda: None)
    times = ["-infinity", "now", "infinity", *(f"0001-01-01 00:00:00.00000{digit}" for digit in range(1, 9))]
    db.execute(
        "insert into tickwell.job_queue (job_type, queue, run_at) "
        "select 'sync', queue, at::timestamptz from unnest(%s::text[]) as at, unnest(array[at, 'all']) as queue",
        (times,),
    )
    assert work(budget=10) == {"done": 20}


@pytest.mark.parametrize("limits", [{}, {"limits": {"total": 5}}], ids=["plain", "limited"])
def test_priorities_hold_when_a_queue_is_resumed_between_two_claims(client, db, limits):
    lanes = Lanes({"sync": {"max_attempts": 1, **limits}}, concurrency=10)

    def claim():
        now = db.value("select date_part('epoch', clock_timestamp())")
        visits = lanes.plan(ROOM, now)
        claimed = _call(take_jobs, db, "w", 60, *lanes.arguments(visits), [])
        lanes.record(visits, claimed.notes, now)
        return [attempt.priority for attempt in claimed.attempts]

    client.queues.pause("default")
    for priority in ("high", "low"):
        client.enqueue("sync", priority=priority)
        lanes.note(("sync", "default", priority, 0), 0, (0, 0))
    assert claim() == []
    client.queues.resume("default")
    lanes.note(("sync", "default", "low", 0), 0, (0, 0))
    assert claim() == []
    heads, _, now = db.row("select * from tickwell.survey_lanes('{sync}', null)")
    lanes.note_survey(heads, now)
    assert claim() + claim() + claim() == ["high", "low"]


def test_outcomes_whose_rows_are_locked_hold_up_no_other(client, dsn, db, cluster, ledger, reaches):
    *locked, free = client.enqueue_many([NewJob("gated_async")] * 4)
    worker = cluster.worker()
    ledger.wait_for("started", 4)
    with psycopg.connect(dsn) as operator:
        operator.execute("select from tickwell.job_queue where id <> %s for update", (free.id,))
        ledger.open_gate()
        reaches(free.id, "done")
        last_query = "select query from pg_stat_activity where datname = current_database() and application_name = %s"
        wait_until(lambda: "locked_outcomes" in str(db.column(last_query, ("tickwell-node outcomes",))))
        reaches(client.enqueue("record").id, "done")
    for job in locked:
        assert reaches(job.id, "done").attempts == 1
    assert worker.events("loop.failed") == []
