"""Rules that the model does not have, on its clock: missing handlers, declarations, locks and large numbers."""

import psycopg
import pytest

from tests.harness import Db
from tests.model.clock import Clock, instant
from tests.model.nodes import JOB_LEASE, Scheduler, Worker
from tests.model.world import RULES
from tickwell.scheduler import statements as leading
from tickwell.storage.connection import as_jsonb
from tickwell.worker import statements as working

PATIENCE = 100
TABLES = """
    select string_agg('tickwell.' || tablename, ', ') from pg_tables
    where schemaname = 'tickwell' and tablename <> 'schema_migrations'
"""


@pytest.fixture
def db(today):
    """Commits, so that other sessions can take part."""
    yield today
    today.execute("truncate tickwell.schedules")
    today.execute(f"truncate {today.value(TABLES)}")


@pytest.fixture
def clock(db):
    return Clock(db)


@pytest.fixture
def operator(db):
    """Another session, with its commit yet to be typed."""
    with Db(db.dsn) as other, other.connection.transaction():
        db.execute("set lock_timeout = '1s'")
        yield other
        db.execute("reset lock_timeout")


def create(db, name, *, copies=1, cron="*/10 * * * * *", **columns):
    columns = {"job_type": "plain", "cron": cron} | columns
    db.execute(
        f"insert into tickwell.schedules (name, {', '.join(columns)})"
        f" select %s || repeat(n::text, (n > 1)::int){', %s' * len(columns)} from generate_series(1, %s) as n",
        (name, *columns.values(), copies),
    )


def lead(db):
    leader = Scheduler(db, "leader")
    assert leader.compete()
    leader.expand()
    return leader


def bury(db):
    leading.bury_unhandled_jobs(db, lead(db).term, PATIENCE, 1000)


def statuses(db):
    return dict(db.rows("select coalesce(error_code, status), count(*) from tickwell.job_queue group by 1"))


def status_of(db, schedule, tick):
    query = "select status from tickwell.job_queue where schedule = %s and scheduled_for = %s"
    return db.value(query, (schedule, instant(tick)))


def judge_once(db):
    db.execute("select tickwell.judge_due_ticks()")


def is_in_line(db, schedule, tick):
    query = "select count(*) from tickwell.jobs_in_line where schedule = %s and scheduled_for = %s"
    return db.value(query, (schedule, instant(tick))) == 1


@pytest.mark.parametrize("in_line", [0, 1])
def test_held_jobs_die_too_when_their_handler_is_gone(db, clock, in_line):
    db.execute("select tickwell.enqueue('keyed', org => 'a') from generate_series(1, 5)")
    old = Worker(db, "old", RULES, slots=4)
    old.finish(*old.fill(), "done")
    db.execute("select tickwell.enqueue('keyed', org => 'b') from generate_series(1, %s)", (in_line,))
    assert db.value("select count(*) from tickwell.held_jobs") == 4
    for _ in range(2):
        Worker(db, "new", {"plain": RULES["plain"]}, slots=1).report()
        bury(db)
        clock.move(PATIENCE)
    assert statuses(db) == {"done": 1, "NO_HANDLER": 4 + in_line}


@pytest.mark.parametrize(("queues", "fate"), [(None, "pending"), (["default"], "pending"), (["bulk"], "NO_HANDLER")])
def test_a_worker_that_comes_in_bursts_keeps_the_jobs_of_its_queues_alive(db, clock, queues, fate):
    db.execute("select tickwell.enqueue('keyed')")
    for _ in range(4):
        Worker(db, "standing", {"plain": RULES["plain"]}, slots=1).report()
        bury(db)
        Worker(db, "burst", RULES, slots=1, queues=queues).report()
        db.execute("delete from tickwell.nodes where id = 'burst'")
        clock.move(PATIENCE / 2)
    assert statuses(db) == {fate: 1}


def declare(db, worker, cron):
    definition = {"job_type": "plain", "cron": cron, "timezone": "UTC", "payload": {}, "catch_up": "latest"}
    definition |= {"overlap": "allow", "queue": "default", "priority": "normal", "jitter": 0, "grace": 300}
    Worker(db, worker, RULES, slots=1).report(app="app", fingerprint=cron)
    working.declare_schedules(db, worker, JOB_LEASE, as_jsonb({"digest": definition}))
    return db.value("select cron from tickwell.schedules")


def test_a_new_definition_in_the_code_undoes_every_edit_but_a_pause(db, clock):
    definition = "select tickwell.definition(s) from tickwell.schedules as s"
    declare(db, "old", "0 9 * * *")
    declared = db.value(definition)
    db.execute("""
        update tickwell.schedules
        set job_type = 'other', timezone = 'Asia/Tokyo', payload = '[1]', catch_up = 'all', overlap = 'skip',
            queue = 'q', priority = 'low', org = 'acme', starts_at = now(), ends_at = now(),
            jitter = '1 s', grace = '1 s', paused = true
    """)
    clock.move(1)
    declare(db, "new", "0 10 * * *")
    assert db.value(definition) == declared | {"cron": "0 10 * * *", "paused": True}


@pytest.mark.parametrize("first_back", ["old", "another old"])
@pytest.mark.parametrize("new_returns", [True, False])
def test_an_old_worker_reverts_schedules_only_a_lease_after_an_outage(db, clock, first_back, new_returns):
    old, new = "0 9 * * *", "0 10 * * *"
    declare(db, "old", old)
    clock.move(1)
    declare(db, "new", new)
    clock.move(10 * JOB_LEASE)
    for _ in range(3):
        assert declare(db, first_back, old) == new
        clock.move(JOB_LEASE / 5)
    for _ in range(4):
        if new_returns:
            declare(db, "new", new)
        standing = declare(db, first_back, old)
        clock.move(JOB_LEASE / 5)
    assert standing == (new if new_returns else old)


@pytest.mark.parametrize("overlap", ["skip", "queue", "replace"])
@pytest.mark.parametrize("locked", [10, 20])
def test_a_locked_tick_delays_no_other_schedule(db, clock, operator, overlap, locked):
    create(db, "locked", overlap=overlap)
    create(db, "other", overlap="skip")
    worker = Worker(db, "worker", RULES, slots=9)
    lead(db)
    clock.move(10)
    worker.fill()
    query = "select tickwell.cancel_job(id) from tickwell.job_queue where schedule = 'locked' and scheduled_for = %s"
    assert operator.value(query, (instant(locked),))
    for tick in (20, 30):
        others = db.column("select id from tickwell.job_queue where schedule = 'other'")
        worker.finish(next(attempt for attempt in worker.held if attempt.job_id in others), "done")
        lead(db)
        clock.move(10)
        worker.fill()
        assert status_of(db, "other", tick) == "running"


def test_an_uncommitted_change_of_overlap_stops_no_renewal_and_no_outcome(db, clock, operator):
    create(db, "edited")
    worker = Worker(db, "worker", RULES, slots=9)
    lead(db)
    clock.move(10)
    (attempt,) = worker.fill()
    operator.execute("update tickwell.schedules set overlap = 'queue'")
    clock.move(JOB_LEASE / 2)
    worker.renew()
    assert db.value("select max(locked_until) from tickwell.job_queue") == instant(clock.now + JOB_LEASE)
    assert worker.finish(attempt, "done")


@pytest.mark.parametrize("overlap_at_first", ["queue", "allow"])
def test_a_large_backfill_does_not_stand_before_other_schedules(db, clock, overlap_at_first):
    create(db, "big", overlap=overlap_at_first)
    create(db, "other", overlap="skip")
    lead(db)
    seconds = [int(instant(-10 * number).timestamp()) for number in range(2000, 0, -1)]
    db.execute("select tickwell.backfill_ticks('big', %s::bigint[], false, false)", (seconds,))
    db.execute("update tickwell.schedules set overlap = 'queue' where name = 'big'")
    clock.move(10)
    judge_once(db)
    assert is_in_line(db, "other", 10)
    assert db.value("select count(*) from tickwell.jobs_in_line where schedule = 'big'") == 1


def test_a_thousand_schedules_that_catch_up_at_once_cost_the_judge_a_row_each(db, clock):
    create(db, "behind", copies=1000, overlap="queue", catch_up="all", grace="5 s")
    clock.move(58)
    create(db, "punctual", overlap="skip")
    lead(db)
    clock.move(2)
    for _ in range(6):
        judge_once(db)
    assert is_in_line(db, "punctual", 60)
    in_line = "select scheduled_for, count(*) from tickwell.jobs_in_line where schedule <> 'punctual' group by 1"
    assert db.rows(in_line) == [(instant(10), 1000)]


@pytest.mark.parametrize("outage", [0, 60, 1200])
def test_no_tick_vanishes_while_the_id_sequence_is_behind(db, clock, outage):
    ids = db.column("select tickwell.enqueue('plain') from generate_series(1, 9)")
    create(db, "s", grace="5 s")
    clock.move(outage)
    db.execute("select setval('tickwell.job_queue_id_seq', %s, false)", (ids[0],))
    with pytest.raises(psycopg.errors.UniqueViolation):
        lead(db)
    db.execute("select setval('tickwell.job_queue_id_seq', %s)", (ids[-1] + 100,))
    lead(db)
    accounted = "select sum(coalesce((result -> 'count')::int, 1)) from tickwell.job_queue where schedule = 's'"
    assert db.value(accounted) == outage / 10 + 2
