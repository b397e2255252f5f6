import json

import pytest

from tickwell import NewJob
from tickwell.handlers.attempt import Attempt
from tickwell.worker.journal import StoredJournal


class ByHand:
    """Plays a worker one statement at a time, so that a test decides what happens between two."""

    def __init__(self, db, client):
        self.db, self.client = db, client

    def claim(self, job_id, worker="w"):
        """Returns the attempt's journal."""
        run = self.db.value(
            """update tickwell.job_queue set status = 'running', attempts = attempts + 1, runs = runs + 1,
               max_attempts = 5, locked_by = %s, locked_until = now() + '1 hour', started_at = now(), wait_reason = null
               where id = %s and status in ('pending', 'failed') returning runs""",
            (worker, job_id),
        )
        attempt = Attempt(job_id, run, 1, 5, 0, "flow", "default", "{}", None, None, None, None, False, None)
        return StoredJournal(lambda each: self.db.rows(each.query, each.parameters), worker, attempt)

    def end(self, job_id, verdict, db=None):
        query = """select tickwell.end_attempt(locked_by, id, runs, %s, %s, 'Said so.', null, 0)
                   from tickwell.job_queue where id = %s"""
        return (db or self.db).value(query, (verdict, None if verdict == "suspend" else "BAD", job_id))

    def finish(self, job_id, result=None, db=None):
        query = """
            select tickwell.mark_done(locked_by, array[id], runs, jsonb_build_object(id || '.' || runs, %s::jsonb))
            from tickwell.job_queue where id = %s
        """
        assert (db or self.db).value(query, (json.dumps(result), job_id)) == 1

    def waiting(self, name="go", timeout=None):
        """A running job that has begun to wait for a signal, and has not yet suspended."""
        job_id = self.client.enqueue("flow").id
        assert not self.claim(job_id).wait(name, "signal", timeout).finished
        return job_id

    def gathering(self, children, parent=None, suspend=True):
        """Returns the parent's id and its children's. `children` is a number, or the jobs."""
        parent = parent or self.client.enqueue("flow").id
        jobs = [NewJob("part")] * children if isinstance(children, int) else children
        self.claim(parent).add_children("parts", jobs, None)
        if suspend:
            assert self.end(parent, "suspend") == "pending"
        return parent, self.db.column(
            "select child_id from tickwell.job_children where parent_id = %s order by place", (parent,)
        )

    def is_due(self, job_id):
        """Now, or in a moment."""
        query = "select status = 'pending' and run_at < now() + '2 s' from tickwell.job_queue where id = %s"
        return self.db.value(query, (job_id,))

    def follow_reminders(self):
        self.db.execute("select tickwell.reclaim_jobs('w', '1 hour')")


@pytest.fixture
def hand(db, client):
    return ByHand(db, client)
