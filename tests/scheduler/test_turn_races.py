"""A tick that is on its way to the judge keeps its place, though the judge's batch does not have it."""

import pytest

from tests.harness import Db


@pytest.mark.parametrize(("overlap", "later"), [("queue", ("pending", "parked")), ("skip", ("skipped", "overlap"))])
def test_a_later_tick_does_not_pass_one_that_is_being_sent_to_the_judge(db, dsn, overlap, later):
    db.execute(
        "insert into tickwell.schedules (name, job_type, cron, overlap) values ('s', 't', '0 0 1 1 *', %s)", (overlap,)
    )
    db.execute(
        """
        insert into tickwell.job_queue (job_type, schedule, scheduled_for, run_at, start_by, gate)
        select 't', 's', now() - age, now() - age, now() + interval '1 hour', gate
        from (values (interval '4 s', 'turn'), ('2 s', 'overlap')) as tick (age, gate)
        """
    )
    # The lock keeps it out of the batch, as a commit just after the batch was taken would.
    with Db(dsn) as other, other.connection.transaction():
        other.execute("select from tickwell.job_queue where gate = 'turn' for update")
        db.execute("select tickwell.judge_due_ticks()")
    db.execute("select tickwell.judge_due_ticks()")
    assert db.rows("select status, gate from tickwell.job_queue order by scheduled_for") == [("pending", "open"), later]
