"""Timeouts and cancellations that really stop the code."""

import psutil
import pytest

from tests.harness import wait_until


def all_gone(pids):
    return not any(p.pid in pids and p.info["status"] != psutil.STATUS_ZOMBIE for p in psutil.process_iter(["status"]))


def test_an_async_handler_is_cancelled_at_its_timeout(client, cluster, ledger, reaches):
    job = client.enqueue("slow_async")
    cluster.worker()
    dead = reaches(job.id, "dead")
    assert (dead.error_code, dead.error) == ("TIMEOUT", "Timed out after 300ms.")
    assert "await_at_gate" in dead.history[0].traceback
    assert ledger.entries("cancelled")


def test_a_thread_gets_a_flag_frees_its_slot_and_its_late_work_is_refused(client, db, cluster, ledger, reaches):
    db.execute("create table balance as select 0 as total")
    job, following = client.enqueue("slow_thread"), client.enqueue("record")
    cluster.worker("--concurrency", 1)
    reaches(following.id, "done")
    ledger.wait_for("saw the flag")
    ledger.open_gate()
    ledger.wait_for("refused")

    dead = reaches(job.id, "dead")
    assert (dead.error_code, dead.result, db.value("select total from balance")) == ("TIMEOUT", None, 0)


def test_a_process_stuck_in_c_is_killed_with_its_children(client, cluster, ledger, reaches):
    job = client.enqueue("slow_process", {"apart": [False, True]})
    cluster.worker()
    assert reaches(job.id, "dead").error_code == "TIMEOUT"
    (started,) = ledger.entries("started")
    wait_until(lambda: all_gone([started["pid"], *started["children"]]))


def test_a_child_process_does_not_outlive_a_killed_worker(client, cluster, ledger):
    client.enqueue("stuck_process", {"apart": [False]})
    worker = cluster.worker()
    (started,) = ledger.wait_for("started")
    worker.kill()
    wait_until(lambda: all_gone([started["pid"], *started["children"]]))


def test_a_segfault_costs_one_attempt_of_one_job_and_children_are_reused(client, cluster, ledger, reaches):
    bystander, crashing = client.enqueue("isolated"), client.enqueue("segfaults_once")
    worker = cluster.worker()
    crashed = reaches(crashing.id, "done")
    assert [attempt.error_code for attempt in crashed.history] == ["HANDLER_CRASHED", None]
    assert "Segmentation fault" in crashed.history[0].error

    ledger.open_gate()
    children = {crashed.result, client.wait(bystander.id, 60)}
    assert client.jobs.get(bystander.id).attempts == 1
    assert worker.pid not in children
    assert client.wait(client.enqueue("isolated").id, 60) in children


@pytest.mark.parametrize("job_type", ["gated", "gated_async", "stuck_process"])
def test_a_running_job_can_be_cancelled_even_without_a_notification(client, db, cluster, ledger, reaches, job_type):
    job = client.enqueue(job_type, {"apart": []})
    cluster.worker(env={"TICKWELL_JOB_LEASE": "1h"})
    (started,) = ledger.wait_for("started")
    if job_type == "gated":
        db.execute("update tickwell.job_queue set cancel_code = 'CANCELLED'")
    else:
        client.jobs.cancel(job.id)

    cancelled = reaches(job.id, "cancelled")
    assert [attempt.error_code for attempt in cancelled.history] == ["CANCELLED"]
    if job_type == "gated_async":
        assert ledger.entries("cancelled")
    elif job_type == "stuck_process":
        wait_until(lambda: all_gone([started["pid"]]))
