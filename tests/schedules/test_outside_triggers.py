"""Set-ups with no long-running node."""

from tests.harness import Db, needs_program, wait_until
from tickwell.storage.schema import migrate


def test_firing_the_one_shot_commands_twice_doubles_nothing(client, db, cluster, ledger):
    end = db.value("select tickwell.next_second() - interval '2 s'")
    client.schedules.create("s", "record", "* * * * * *", ends_at=end)
    db.execute("update tickwell.schedules set expand_from = ends_at - interval '29 s'")
    for start in (lambda: cluster.scheduler("--once"), lambda: cluster.worker("--burst")):
        assert [node.wait() for node in (start(), start())] == [0, 0]

    assert sorted(entry["tick"] for entry in ledger.entries()) == [end.timestamp() - back for back in range(29, -1, -1)]
    assert db.value("select resigned from tickwell.scheduler_leader")


def test_once_leaves_a_live_leader_alone(db, cluster):
    db.execute("select tickwell.hold_lease('leader', '1 hour', null)")
    assert cluster.scheduler("--once").wait_for_event("scheduler.ran_once")["led"] is False
    assert db.row("select node_id, resigned from tickwell.scheduler_leader") == ("leader", False)


def test_pg_cron_wakes_the_cluster(start_postgres, cluster, ledger, let_pass):
    needs_program("/usr/share/postgresql/15/extension/pg_cron.control")
    settings = {
        "shared_preload_libraries": "pg_cron",
        "cron.database_name": "postgres",
        "cron.use_background_workers": "on",
    }
    server = start_postgres(binaries="/usr/lib/postgresql/15/bin", **settings)
    migrate(server.dsn)
    worker = cluster.worker(env={"DATABASE_URL": server.dsn, "TICKWELL_POLL_INTERVAL": 30})
    worker.wait_for_event("wake_ups.changed", channel="listen")
    let_pass(1)

    with Db(server.dsn) as db:
        # Put in without a hint, so that nothing but the tick or a distant poll can find it.
        db.execute("insert into tickwell.job_queue (job_type) values ('record')")
        db.execute("listen tickwell_schedules; create extension pg_cron")
        db.execute("select cron.schedule('wake', '* * * * *', 'select tickwell.tick()')")
        # This pg_cron knows no seconds, but runs a @reboot job as soon as it is restarted.
        db.execute("select cron.schedule('wake now', '@reboot', 'select tickwell.tick()')")
        db.execute("select pg_terminate_backend(pid) from pg_stat_activity where backend_type = 'pg_cron launcher'")
        assert [hint.channel for hint in db.connection.notifies(timeout=70, stop_after=1)] == ["tickwell_schedules"]
        ledger.wait_for("ran")
        wait_until(lambda: db.value("select count(*) from cron.job_run_details where status = 'succeeded'"))
