"""Isolated handlers, forks, and signals that reach more than the worker."""

import os
import signal
from pathlib import Path

import psutil
import pytest

from tickwell import NewJob

MORE = """
import atexit, sys, tempfile

def forks(job):
    if (pid := os.fork()) == 0:
        return sys.exit(3) if job.payload["exits"] else "the result of a fork"
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

def forks_in_a_block(job):
    with job.transaction() as connection:
        status = forks(job)
        connection.execute("select")
    return status

async def forks_on_the_loop(job):
    return forks(job)

app.job(max_attempts=1)(forks)
app.job(max_attempts=1)(forks_in_a_block)
app.job(max_attempts=1)(forks_on_the_loop)
app.job(name="forks_in_a_child", isolation="process", max_attempts=1)(forks)

@app.job(isolation="process", max_attempts=1)
def declined(job):
    raise RuntimeError("the card was declined")

def wanders(job):
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)

app.job(wanders)
app.job(name="wanders_in_a_child", isolation="process")(wanders)

@app.job(isolation="process", max_attempts=1)
def where(job):
    atexit.register(Path("farewell").resolve().touch)
    return os.getcwd()
"""


@pytest.fixture
def more_handlers(cluster, ledger):
    cluster.write_app(Path("jobs.py").read_text() + MORE)


@pytest.mark.usefixtures("more_handlers")
def test_a_fork_just_exits_and_each_job_gets_its_own_outcome(client, cluster, reaches):
    cluster.worker(env={"TICKWELL_MAX_PROCESSES": 1})
    for job_type in ("forks_in_a_child", "forks", "forks_on_the_loop", "forks_in_a_block"):
        for exits, status in ((True, 3), (False, 0)):
            assert client.wait(client.enqueue(job_type, {"exits": exits}).id, 60) == status
        assert "declined" in reaches(client.enqueue("declined").id, "dead").error


@pytest.mark.usefixtures("more_handlers")
def test_a_deleted_folder_harms_no_other_job_and_an_idle_child_exits_cleanly(client, cluster, tmp_path):
    worker = cluster.worker(env={"TICKWELL_MAX_PROCESSES": 1})
    for job_type in ("wanders", "wanders_in_a_child"):
        client.wait(client.enqueue(job_type).id, 60)
        assert client.wait(client.enqueue("where").id, 60) == str(tmp_path)
    worker.terminate()
    assert (worker.wait(), (tmp_path / "farewell").exists()) == (0, True)


def test_no_more_isolated_jobs_are_claimed_than_can_start(client, cluster, ledger, db, reaches):
    first, *_ = client.enqueue_many([NewJob("isolated", priority="high")] * 4)
    cluster.worker(env={"TICKWELL_MAX_PROCESSES": 1})
    ledger.wait_for("started")
    reaches(client.enqueue("record", priority="low").id, "done")
    assert db.column("select runs from tickwell.job_queue where job_type = 'isolated' order by id") == [1, 0, 0, 0]
    ledger.open_gate(first.id)
    ledger.wait_for("started", 2)


def test_sigterm_to_every_process_of_the_service_drains(client, cluster, ledger, reaches):
    job = client.enqueue("isolated", max_attempts=1)
    worker = cluster.worker(env={"TICKWELL_SHUTDOWN_GRACE": "1m"})
    ledger.wait_for("started")
    for process in [*psutil.Process(worker.pid).children(recursive=True), worker]:
        os.kill(process.pid, signal.SIGTERM)
    worker.wait_for_event("worker.draining")
    ledger.open_gate()
    assert (worker.wait(), len(reaches(job.id, "done").history)) == (0, 1)
