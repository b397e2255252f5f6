"""Under `latest`, one missed tick is kept, also if the last one is locked when the next is missed."""

from tests.harness import Db


def test_a_kept_tick_that_is_locked_still_makes_way_for_a_later_one(db, dsn):
    db.execute("insert into tickwell.schedules (name, job_type, cron) values ('s', 't', '0 0 1 1 *')")
    db.execute(
        """
        insert into tickwell.job_queue (job_type, schedule, scheduled_for, run_at, start_by)
        select 't', 's', now() - age, now() - age, start_by
        from (values (interval '2 h', timestamptz 'infinity'), ('1 h', now() - interval '1 s')) as tick (age, start_by)
        """
    )
    with Db(dsn) as other, other.connection.transaction():
        other.execute("select from tickwell.job_queue where start_by = 'infinity' for update")
        db.execute("select tickwell.judge_due_ticks()")
    db.execute("select tickwell.judge_due_ticks()")
    assert db.column("select status from tickwell.job_queue order by scheduled_for") == ["skipped", "pending"]
