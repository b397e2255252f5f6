from datetime import UTC, datetime, timedelta

import pytest

from tickwell import InputError, NotFoundError
from tickwell.clients.models import Backfill
from tickwell.scheduler import run_once
from tickwell.settings import load_settings

JANUARY = datetime(2026, 1, 1, tzinfo=UTC), datetime(2026, 1, 10, tzinfo=UTC)


@pytest.fixture
def schedules(app):
    app.job(name="report")(lambda job: job.scheduled_for.day)
    return app.client.schedules


def test_a_schedules_life_is_audited(schedules, app, work, db):
    made = schedules.create(
        "s", "report", "0 9 * * mon", timezone="Europe/Berlin", payload={"a": 1}, org="acme", queue="q"
    )
    assert (made.description, made.next_tick.weekday(), made.last_status) == ("At 09:00, only on Monday", 0, None)
    assert schedules.edit("s", cron="@daily", org=None).payload == {"a": 1}
    assert schedules.pause("s").next_tick is None
    job = app.client.jobs.get(schedules.trigger("s"))
    work()
    assert (job.payload, job.queue, schedules.resume("s").last_status) == ({"a": 1}, "q", "done")
    schedules.delete("s")

    actions = db.rows(
        "select action, detail from tickwell.audit_log where actor = 'python' and target = 's' order by id"
    )
    assert [action.removeprefix("schedule.") for action, _ in actions] == [
        "create",
        "edit",
        "pause",
        "trigger",
        "resume",
        "delete",
    ]
    assert actions[1][1] == {"cron": {"from": "0 9 * * mon", "to": "@daily"}, "org": {"from": "acme", "to": None}}


def test_refusals_name_the_cause_and_change_nothing(schedules):
    made = schedules.create("s", "report", "@yearly", ends_at=datetime(2100, 1, 1, tzinfo=UTC))
    for changes, complaint in [
        ({"cron": "0 0 31 2 *"}, "never fires"),
        ({"timezone": "Mars/Olympus"}, "Unknown time zone"),
        ({"starts_at": datetime(2101, 1, 1, tzinfo=UTC)}, "after ends_at"),
        ({"grace": 0}, "grace must be"),
        ({"overlapp": "skip"}, "Did you mean overlap"),
    ]:
        with pytest.raises(InputError, match=complaint):
            schedules.edit("s", **changes)
    with pytest.raises(InputError, match="exists"):
        schedules.create("s", "other", "@daily")
    for action in (schedules.get, schedules.pause, schedules.delete, schedules.trigger):
        with pytest.raises(NotFoundError):
            action("missing")
    assert schedules.get("s") == made


def test_a_broken_schedule_is_listed_and_can_be_paused(schedules, db):
    db.execute("insert into tickwell.schedules (name, job_type, cron) values ('s', 'report', 'nonsense')")
    assert "five fields" in schedules.list()[0].error
    assert schedules.pause("s").paused


def test_listing_searches_and_pages(schedules):
    for name in ("a_1", "ab1", "b%", "c"):
        schedules.create(name, "report", "@daily", org="acme" if name == "c" else None)
    for options, names in [
        ({"search": "A_"}, ["a_1"]),
        ({"search": "%"}, ["b%"]),
        ({"org": "acme"}, ["c"]),
        ({"after": "a_1", "limit": 2}, ["ab1", "b%"]),
    ]:
        assert [each.name for each in schedules.list(**options)] == names


def test_backfill_counts_first_and_leaves_out_what_ran_unless_forced(schedules, work, db):
    schedules.create("s", "report", "@daily", overlap="skip")
    assert schedules.backfill("s", *JANUARY, dry_run=True) == Backfill(10, 0, 0)
    assert schedules.backfill("s", JANUARY[0], JANUARY[0] + timedelta(days=2)) == Backfill(3, 0, 0)
    work()
    assert schedules.backfill("s", *JANUARY) == Backfill(7, 3, 0)
    assert schedules.backfill("s", *JANUARY) == Backfill(0, 10, 0)
    work()
    assert db.column("select result from tickwell.job_queue order by started_at") == list(range(1, 11))
    assert schedules.backfill("s", *JANUARY, force=True) == Backfill(10, 10, 0)
    assert db.column(
        "select detail -> 'count' from tickwell.audit_log where action = 'schedule.backfill' order by id"
    ) == [3, 7, 10]


def test_backfill_runs_skipped_ticks_but_not_those_whose_history_was_pruned(schedules, work, db, dsn):
    schedules.create("s", "report", "@daily", catch_up="none", ends_at=JANUARY[1])
    schedules.backfill("s", JANUARY[0], JANUARY[0] + timedelta(days=3))
    work()
    db.execute("update tickwell.job_queue set finished_at = scheduled_for")
    db.execute("update tickwell.schedules set created_at = '2025-12-01Z', expand_from = '2026-01-05Z'")
    run_once(load_settings(database_url=dsn))
    assert db.column("select status from tickwell.job_queue") == ["skipped"] * 6
    assert schedules.backfill("s", *JANUARY) == Backfill(6, 0, 4)


def test_backfill_refuses_a_huge_window_and_never_runs_the_future(schedules):
    schedules.create("s", "report", "* * * * * *")
    with pytest.raises(InputError, match="777,601 ticks"):
        schedules.backfill("s", *JANUARY)
    tomorrow = datetime.now(UTC) + timedelta(days=1)
    assert schedules.backfill("s", tomorrow, tomorrow + timedelta(hours=1)).enqueued == 0
