"""`alert_after` and `ping` at each door."""

import json
import re

import psycopg
import pytest

from tests.harness.release import COMMIT, has_history, released_file, released_python
from tickwell import App, InputError
from tickwell.values.pings import mask_ping

PING, MASKED = "https://monitor.example/0123-4567?key=89ab", "https://monitor.example/***"
needs_the_release = pytest.mark.skipif(not has_history(), reason=f"needs the git history, for the release at {COMMIT}")


def watching(client, name="export"):
    return (schedule := client.schedules.get(name)).alert_after, schedule.ping


def test_commands_and_files_carry_both_and_only_an_export_shows_the_address(tickwell, client, db, tmp_path):
    shown = [
        tickwell("schedules", "create", "export", "export", "@daily", "--alert-after", "30m", "--ping", PING),
        tickwell("schedules", "list", "--json"),
        tickwell("schedules", "show", "export", "--json"),
    ]
    assert watching(client) == (1800, PING)
    for format in ("toml", "yaml"):
        (file := tmp_path / f"all.{format}").write_text(tickwell("schedules", "export", "--format", format)[1])
        tickwell("schedules", "edit", "export", "--alert-after", "", "--ping", "")
        assert watching(client) == (None, None)
        shown.append(tickwell("schedules", "apply", file))
        assert watching(client) == (1800, PING)
    shown.append(tickwell("audit", "--json"))
    assert all(MASKED in str(out) and "0123" not in str(out) for _, out in shown)
    client.schedules.delete("export")
    assert "0123" not in db.value("select string_agg(detail::text, '') from tickwell.audit_log")


def test_a_masked_address_that_is_written_back_changes_nothing(client):
    definition = {"name": "export", "job_type": "export", "cron": "@daily", "ping": MASKED}
    for write in (lambda: client.schedules.create(**definition), lambda: client.schedules.apply([definition])):
        with pytest.raises(InputError, match="ping is masked"):
            write()
    client.schedules.create(**definition | {"ping": PING})
    assert client.schedules.apply([definition]) == []
    assert client.schedules.edit("export", ping=MASKED).ping == PING
    with pytest.raises(InputError, match="ping is masked"):
        client.schedules.edit("export", ping="https://other.example/***")


def test_python_and_sql_agree_on_addresses_and_masks(client, db):
    add = "insert into tickwell.schedules (name, job_type, cron, ping) values (%s, 'a', '@daily', %s)"
    for ping in (
        PING,
        "MONITOR_1",
        "http://a.example",
        "HTTPS://a.example:8/",
        "http://a.example?k=1",
        "http://[::1]/é",
    ):
        client.schedules.create(ping, "a", "@daily", ping=ping)
        assert db.value("select tickwell.masked_ping(%s)", (json.dumps(ping),)) == mask_ping(ping)
    for ping in ("", "a.example/0123", "ftp://a/0123", "https://u:0123@a/", "https://a/0 123", "https://", "a-b"):
        with pytest.raises(InputError, match="ping must be") as refusal:
            client.schedules.create("bad", "a", "@daily", ping=ping)
        assert "0123" not in str(refusal.value)
        with pytest.raises(psycopg.errors.CheckViolation):
            db.execute(add, ("bad", ping))
    for alert_after in (0, "soon", "400d", True):
        with pytest.raises(InputError, match="alert_after"):
            client.schedules.create("bad", "a", "@daily", alert_after=alert_after)


def test_code_sets_and_removes_them_and_otherwise_leaves_an_operators_alone(client, db):
    def deploy(cron, **options):
        app = App("shop")
        app.schedule("export", "export", cron, **options)
        db.execute("delete from tickwell.nodes")
        db.execute("delete from tickwell.app_releases")
        report = {"id": "w", "kind": "worker", "version": "1", "app": "shop", "fingerprint": cron, "job_types": []}
        db.execute("select tickwell.report_node(%s, '1 min', 0)", (json.dumps(report | {"pooled": False}),))
        db.execute("select tickwell.declare_schedules('w', '1 min', %s)", (json.dumps(app.schedules),))
        return watching(client)

    assert deploy("@daily", alert_after="1h", ping="MONITOR") == (3600, "MONITOR")
    assert deploy("@hourly", ping=None) == (None, None)
    client.schedules.edit("export", alert_after="5m", ping=PING)
    assert deploy("@weekly") == (300, PING)


@needs_the_release
def test_the_release_edits_and_declares_without_wiping_them_and_shares_its_fingerprint(cluster, client, db):
    app = cluster.write_app("""
        from tickwell import App

        app = App()
        app.job(name="digest", cron="@daily")(lambda job: None)
    """)
    assert cluster.run("worker", "--burst", "--app", app).returncode == 0
    client.schedules.create("export", "export", "@daily")
    for name in ("digest", "export"):
        client.schedules.edit(name, alert_after="30m", ping=PING)
    for command in (("worker", "--burst", "--app", app), ("schedules", "edit", "export", "--cron", "@hourly")):
        assert cluster.run(*command, python=released_python()).returncode == 0
    assert watching(client) == watching(client, "digest") == (1800, PING)
    assert db.value("select count(*) from tickwell.app_releases") == 1


@needs_the_release
def test_the_releases_editor_role_can_watch_with_its_old_grants(db, client):
    role = f"editor_{db.value('select current_database()')}"
    grants = re.findall(r"^grant [^;]*tickwell_editor;", released_file("docs/production.md"), re.MULTILINE)
    done = client.enqueue("export").id
    db.execute("update tickwell.job_queue set status = 'done', runs = 1, finished_at = now()")
    with db.connection.transaction(force_rollback=True):
        db.execute(f"create role {role}")
        for grant in grants:
            db.execute(re.sub(r"to tickwell_[\w, ]+;", f"to {role}", grant))
        db.execute(f"set local role {role}")
        db.execute(
            "insert into tickwell.schedules (name, job_type, cron, alert_after) values ('a', 'a', '@daily', '1h')"
        )
        db.execute("update tickwell.schedules set alert_after = '1h', cron = '@hourly', overlap = 'skip'")
        assert db.value("select watch_at is not null from tickwell.schedules")
        db.execute("delete from tickwell.schedules")
        db.execute("delete from tickwell.job_queue where id = %s", (done,))
