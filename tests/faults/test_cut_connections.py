"""A connection is cut at the worst moment."""

import pytest

from tests.faults.ledger import WRITERS
from tests.harness import wait_until
from tests.harness.proxy import Link
from tickwell import Client, DatabaseUnavailable


def test_a_node_whose_connection_fails_in_an_election_stays_a_follower_and_tries_again(cluster, ledger, proxy):
    ledger.db.execute("insert into tickwell.scheduler_leader values (1, 'rival', 1, now(), now() + interval '1 hour')")
    request_lost = proxy.before("hold_lease", Link.cut)
    scheduler = cluster.scheduler()
    wait_until(request_lost.has_sprung)
    wait_until(proxy.before_reply_to("hold_lease", Link.cut).has_sprung)
    wait_until(proxy.before_reply_to("hold_lease", Link.thaw).has_sprung)
    assert not scheduler.events("leader.acquired")

    # This time it wins, and does not hear so.
    with ledger.db.connection.transaction():
        ledger.db.execute("lock tickwell.scheduler_leader")
        ledger.db.execute("update tickwell.scheduler_leader set expires_at = now()")
        wait_until(lambda: ledger.db.value("select count(*) from pg_locks where not granted"))
        proxy.links("lease")[0].on_reply = Link.cut

    assert scheduler.wait_for_event("leader.acquired")["epoch"] == 2
    assert ledger.db.column("select epoch from tickwell.leader_changes") == [2]


def test_an_outcome_is_written_after_its_connection_drops_and_the_job_runs_once(cluster, ledger, proxy):
    worker = cluster.worker()
    for job_id, trap in enumerate((proxy.before, proxy.before_reply_to), 1):
        # Only an outcome holds the job's id as an array.
        dropped = trap(f"{{{job_id}}}", Link.cut)
        ids = ledger.enqueue("note")
        worker.wait_for_event("job.succeeded", job_id=ids[0])
        assert dropped.has_sprung()
        ledger.expect_one_run(ids)


def test_a_claim_whose_reply_is_lost_spends_no_attempt(cluster, ledger, proxy):
    lost = proxy.before("only the reply has this", Link.cut)
    ids = ledger.enqueue("note", 5, text="only the reply has this")
    cluster.worker()

    ledger.expect_one_run(ids)
    assert lost.has_sprung()
    assert ledger.db.rows("select distinct runs, attempts from tickwell.job_queue") == [(2, 1)]


def test_a_transaction_cut_at_any_step_writes_once(cluster, ledger, proxy):
    worker = cluster.worker()
    steps = [
        # Nothing of the handler's has run yet, so these cost no attempt.
        (proxy.before, "tickwell-job", 1),
        (proxy.before_reply_to, "tickwell-job", 1),
        (proxy.before_reply_to, "insert into effects", 2),
        (proxy.before, "complete_or_abort", 2),
        (proxy.before_reply_to, "complete_or_abort", 1),
    ]
    for job_type in (*WRITERS, "write_on_own_loop"):
        for trap, message, attempts in steps:
            cut = trap(message, Link.cut)
            ids = ledger.enqueue(job_type)
            succeeded = worker.wait_for_event("job.succeeded", job_id=ids[0])
            assert cut.has_sprung()
            assert succeeded["attempt"] == attempts, (job_type, message)
            ledger.expect_one_effect(ids)


def test_an_enqueue_whose_reply_is_lost_says_so_and_its_key_makes_a_repeat_safe(ledger, proxy):
    with Client(proxy.dsn) as client:
        proxy.before_reply_to("only-once", Link.cut)
        with pytest.raises(DatabaseUnavailable):
            client.enqueue("note", idempotency_key="only-once")
        repeat = client.enqueue("note", idempotency_key="only-once")

    assert not repeat.created
    assert ledger.db.column("select id from tickwell.job_queue") == [repeat.id]
