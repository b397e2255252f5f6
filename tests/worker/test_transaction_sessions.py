"""What a handler may do to the connection of `job.transaction()`."""

import json
import secrets

import psycopg
import pytest
from psycopg.rows import dict_row

from tests.harness import wait_until
from tickwell import NewJob

CLAIM = "select count(job_id) from tickwell.claim_jobs('w', '1 hour', %s, null, 1)"
LEASE = "select locked_until from tickwell.job_queue where id = %s"
COMPLETE = "select tickwell.complete_in_transaction('w', 1, 1)"
RECLAIM = "select tickwell.end_attempt('w', 1, 1, 'retry', 'JOB_LOCK_TIMEOUT_RECLAIMED', '', null, null)"
RENEW = "select * from tickwell.renew_attempts('w', '2 hours', '{1}', '{1}')"


@pytest.mark.parametrize("level", ["read committed", "repeatable read", "serializable"])
def test_a_block_that_outlasts_renewals_and_references_its_job_commits(app, work, db, monkeypatch, level):
    monkeypatch.setenv("TICKWELL_JOB_LEASE", "1")
    db.execute("create table imports (job_id bigint references tickwell.job_queue on delete set null)")

    @app.job(max_attempts=1)
    def load(job):
        with job.transaction() as connection:
            connection.execute(f"set transaction isolation level {level}")
            connection.execute("insert into imports values (%s)", (job.id,))
            before = db.value(LEASE, (job.id,))
            wait_until(lambda: db.value(LEASE, (job.id,)) > before)
        raise ValueError("after the commit")

    job = load.enqueue()
    assert (work(), db.column("select job_id from imports")) == ({"done": 1}, [job.id])


@pytest.fixture
def snapshot(client, db, dsn):
    """A repeatable-read block of the first attempt at job 1, which has been renewed since."""
    client.enqueue("t")
    db.execute(CLAIM, (json.dumps({"t": {"max_attempts": 5}}),))
    with psycopg.connect(dsn) as block:
        block.execute("set transaction isolation level repeatable read; select")
        db.execute(RENEW)
        yield block


def test_an_old_snapshot_cannot_complete_an_attempt_that_was_taken_away(snapshot, db):
    assert db.value(RECLAIM) == "failed"
    with pytest.raises(psycopg.errors.SerializationFailure):
        snapshot.execute(COMPLETE)
    snapshot.rollback()


def test_a_job_that_an_old_snapshot_completed_is_done_though_its_worker_dies(snapshot, db):
    assert snapshot.execute(COMPLETE).fetchone() == (True,)
    db.execute("set lock_timeout = '50ms'")
    with pytest.raises(psycopg.errors.LockNotAvailable):
        db.execute(RECLAIM)
    snapshot.commit()
    assert (db.value(RECLAIM), db.value("select status from tickwell.job_queue")) == ("done", "done")


def test_nothing_that_a_handler_sets_fails_its_job_or_reaches_the_next(app, work, db, monkeypatch, request):
    monkeypatch.setenv("TICKWELL_POOL_SIZE", "1")
    role = f"tenant_{secrets.token_hex(4)}"
    db.execute(f"create role {role}")
    request.addfinalizer(lambda: db.execute(f"drop role {role}"))
    state = """
        select pg_backend_pid(), current_user::text, current_setting('search_path'), to_regclass('scratch'),
               nullif(current_setting('app.tenant', true), ''),
               (select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid())
    """
    seen, kept = [], []

    @app.job(max_attempts=1)
    def meddles(job):
        with job.transaction() as connection:
            seen.append((connection.execute(state).fetchone(), connection.cursor_factory))
            connection.execute("create temp table scratch (); select pg_advisory_lock(1); set app.tenant = 'acme'")
            connection.execute(f"set search_path = ''; set {job.payload['scope']} role {role}")
            connection.cursor_factory, connection.row_factory = psycopg.RawCursor, dict_row
            kept.append(connection)
            if job.payload.get("fails"):
                raise ValueError

    payloads = [{"scope": "local"}, {"scope": "session"}, {"scope": "session", "fails": True}, {"scope": "local"}]
    app.client.enqueue_many(NewJob("meddles", payload) for payload in payloads)
    assert work(concurrency=1) == {"done": 3, "dead": 1}
    assert len(seen) == 4 and len(set(seen)) == 1
    with pytest.raises(psycopg.OperationalError, match="closed"):
        kept[0].execute("select")


def test_a_handler_may_roll_its_block_back_and_use_savepoints(app, work, db):
    db.execute("create table notes (n int)")

    @app.job(max_attempts=1)
    def careful(job):
        with job.transaction() as connection:
            connection.execute("insert into notes values (%s)", (job.payload,))
            with connection.transaction():
                connection.execute("insert into notes values (0)")
                raise psycopg.Rollback
            if job.payload == 2:
                raise psycopg.Rollback

    careful.enqueue(1), careful.enqueue(2)
    assert (work(), db.column("select n from notes")) == ({"done": 2}, [1])
