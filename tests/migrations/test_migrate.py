import hashlib
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest

from tests.harness import Db, wait_until
from tickwell import Client, TickwellError
from tickwell.storage.schema import migrate, migrations

ALL = [migration.name for migration in migrations()]
WAITING = "select count(*) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'"


def test_versions_are_numbered_without_gaps_or_repeats():
    assert [migration.version for migration in migrations()] == list(range(1, len(ALL) + 1))


def test_no_released_migration_has_changed():
    present = {f"{each.name}.sql": hashlib.sha256(each.sql()).hexdigest() for each in migrations()}
    released = [line.split() for line in Path(__file__).with_name("released.sha256").read_text().splitlines()]
    assert released and [name for digest, name in released if present.get(name) != digest] == []


def test_sixteen_migrators_race_and_the_first_is_killed_halfway(empty_dsn, cluster):
    with Db(empty_dsn) as db, psycopg.connect(empty_dsn) as obstacle, ThreadPoolExecutor(15) as pool:
        # An uncommitted table of the same name stops the first migrator in the middle of its work.
        db.execute("create schema tickwell")
        obstacle.execute("create table tickwell.audit_log ()")
        first = cluster.start("migrate", env={"DATABASE_URL": empty_dsn})
        wait_until(lambda: db.value(WAITING) == 1)
        others = [pool.submit(migrate, empty_dsn) for _ in range(15)]
        wait_until(lambda: db.value(WAITING) == 16)
        first.kill()
        obstacle.rollback()

        assert sorted(other.result() for other in others) == [[]] * 14 + [ALL]
        assert db.column("select name from tickwell.schema_migrations order by version") == ALL
        assert db.value("select tickwell.enqueue('works')") == 1


def test_an_ordinary_start_takes_no_exclusive_lock(dsn, db, cluster):
    tables = db.column("select 'tickwell.' || tablename from pg_tables where schemaname = 'tickwell'")
    with psycopg.connect(dsn) as writer:
        writer.execute(f"lock {', '.join(tables)} in row exclusive mode")
        writer.execute("select pg_advisory_xact_lock(hashtext('tickwell.migrate'), 0)")
        finished = threading.Event()
        threading.Thread(target=lambda: migrate(dsn) == [] and finished.set(), daemon=True).start()
        assert finished.wait(30)
        assert cluster.run("worker", "--burst").returncode == 0


@pytest.mark.parametrize("command", [["scheduler"], ["worker"], ["status"]])
def test_without_a_schema_the_command_to_run_is_named(empty_dsn, cluster, command):
    done = cluster.run(*command, env={"DATABASE_URL": empty_dsn})
    assert (done.returncode, done.stderr) == (
        1,
        "tickwell: This database has no Tickwell schema. Run `tickwell migrate`.\n",
    )


def test_too_old_a_schema_is_refused(dsn, db):
    db.execute("delete from tickwell.schema_migrations where version = %s", (len(ALL),))
    with pytest.raises(TickwellError, match=f"too old: it lacks {ALL[-1]}. Run `tickwell migrate`"):
        Client(dsn).enqueue("anything")


def test_a_schema_newer_by_additions_stops_no_older_node(db, dsn, cluster, ledger):
    db.execute("insert into tickwell.schema_migrations values (9999, '9999_from_the_future')")
    for table in ("job_queue", "schedules", "nodes", "failed_attempts", "scheduler_leader", "app_releases"):
        db.execute(f"alter table tickwell.{table} add column novelty int default 7")
    db.execute("insert into tickwell.schedules (name, job_type, cron) values ('s', 'record', '* * * * * *')")
    cluster.scheduler()
    cluster.worker()
    ledger.wait_for("ran")
    assert migrate(dsn) == []
