"""Migrations of a later version, on tables that are in use."""

import os
import pty
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.faults.pgbouncer import PgBouncer
from tests.harness import Db, wait_until
from tickwell import SchemaError
from tickwell.migrations import Migration, migrations
from tickwell.storage import schema
from tickwell.storage.migrate import migrate, pending_sql

COLUMN = Migration(901, "0901_column", "alter table tickwell.job_queue add column novelty int;\n")
INDEX = Migration(902, "0902_index", "-- Why.\ncreate unique index concurrently novel on tickwell.job_queue (org);\n")
AFTER = Migration(903, "0903_after", "create table tickwell.later ();\n")
VALID = "select indisvalid from pg_index where indexrelid = to_regclass('tickwell.novel')"


@pytest.fixture
def coming(monkeypatch):
    return lambda *more: monkeypatch.setattr(schema, "migrations", lambda: [*migrations(), *more])


@pytest.fixture
def open_transaction(dsn):
    with psycopg.connect(dsn) as connection:
        connection.execute("select tickwell.enqueue('in a long transaction')")
        yield connection


def test_it_gives_way_to_other_work_while_it_waits_for_a_lock(dsn, db, coming, open_transaction):
    coming(COLUMN)
    said = []
    with ThreadPoolExecutor() as pool:
        applied = pool.submit(migrate, dsn, said.append)
        try:
            # Behind a request that waited for good, these would wait as long.
            db.execute("set lock_timeout = '10s'")
            wait_until(lambda: db.value("select tickwell.enqueue('goes on')") and len(said) >= 4)
        finally:
            open_transaction.commit()
        assert applied.result() == [COLUMN.name]
    assert f"Waiting for session {open_transaction.info.backend_pid} of" in said[1]


def test_it_gives_up_in_the_end_and_names_the_session_in_its_way(dsn, coming, open_transaction):
    coming(COLUMN)
    with pytest.raises(SchemaError, match=f"changed nothing: .*locked by session {open_transaction.info.backend_pid}"):
        migrate(dsn, patience=0)


def test_an_index_that_failed_is_built_again_by_the_next_run(dsn, db, coming):
    coming(COLUMN, INDEX, AFTER)
    db.execute("select tickwell.enqueue('x', org => 'twice') from generate_series(1, 2)")
    with pytest.raises(SchemaError, match=r"failed after 0901_column: could not create unique index.*resumes there"):
        migrate(dsn)
    assert db.value(VALID) is False
    db.execute("delete from tickwell.job_queue")
    assert (migrate(dsn), db.value(VALID)) == ([INDEX.name, AFTER.name], True)


@pytest.mark.parametrize("pooled", [False, True])
def test_racers_build_an_index_once_while_jobs_are_written(
    dsn, db, coming, open_transaction, pooled, request, tmp_path
):
    if pooled:
        pooler = PgBouncer(tmp_path, dsn)
        request.addfinalizer(pooler.kill)
        pooler.start()
        dsn = pooler.dsn
    coming(INDEX, AFTER)
    said = []
    with ThreadPoolExecutor() as pool:
        racers = [pool.submit(migrate, dsn, said.append) for _ in range(3)]
        try:
            wait_until(lambda: any(f"(session {open_transaction.info.backend_pid})" in line for line in said))
            db.execute("set lock_timeout = '10s'; select tickwell.enqueue('goes on')")
        finally:
            open_transaction.commit()
        assert sorted(name for racer in racers for name in racer.result()) == [INDEX.name, AFTER.name]
    assert (db.value(VALID), said.count(f"Applying {INDEX.name}")) == (True, 1)


def test_the_printed_sql_changes_nothing_and_does_the_same_in_psql(start_postgres, coming, tmp_path):
    server = start_postgres()
    with Db(server.dsn) as admin:
        admin.execute("create database by_hand")
    by_hand = server.url("by_hand")
    for more in ((), (COLUMN, INDEX, AFTER)):
        coming(*more)
        script = pending_sql(by_hand)
        assert pending_sql(by_hand) == script
        (tmp_path / "upgrade.sql").write_text(script)
        server.run_program("psql", "--set=ON_ERROR_STOP=1", f"--file={tmp_path / 'upgrade.sql'}", by_hand)
        assert migrate(server.dsn) and migrate(by_hand) == []
        assert server.dump_schema(by_hand) == server.dump_schema(server.dsn)


def test_the_command_prints_sql_and_shows_progress_only_on_a_terminal(tickwell, empty_dsn, monkeypatch):
    assert tickwell("migrate", "--sql") == (0, "-- The schema is up to date.\n")
    monkeypatch.setenv("DATABASE_URL", empty_dsn)
    assert "create table tickwell.job_queue" in tickwell("migrate", "--sql")[1]

    screen, terminal = pty.openpty()
    command = [sys.executable, "-P", "-m", "tickwell.cli", "migrate"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    assert done.stdout.startswith(b"Applied") and b"Applying" in os.read(screen, 100_000)
    for descriptor in (screen, terminal):
        os.close(descriptor)
