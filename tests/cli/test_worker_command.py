import os
import signal
import subprocess
import sys

import psutil
import pytest

from tests.harness import wait_until
from tickwell.worker.options import queues_named

APP = """
    import os, time
    from tickwell import App

    app = App()
    app.job(name="tick", cron="@every 1s")(lambda: None)

    @app.job
    def slow():
        while not os.path.exists("open"):
            time.sleep(0.02)
"""

# A subreaper inherits orphans as process 1 does, and takes no privilege to make.
UNDER_A_REAPER = """
import ctypes, signal, subprocess, sys
from tickwell.worker.init import go_on_under_a_reaper

ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)
go_on_under_a_reaper()
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
status = subprocess.run("for n in 1 2 3; do sleep 0.1 & echo $!; done; exit 3", shell=True).returncode
print(status, flush=True)
sys.stdin.read()
"""


def test_a_worker_with_a_scheduler_ticks_alone_and_resigns_as_its_drain_begins(cluster, client, db, reaches):
    node = cluster.worker("--with-scheduler", "--queue", "default, mail", app=cluster.write_app(APP))
    job_id, elsewhere = client.enqueue("slow", queue="mail").id, client.enqueue("tick", queue="other").id
    node.wait_for_event("job.succeeded", job_type="tick")
    reaches(job_id, "running")
    node.terminate()
    node.wait_for_event("leader.resigned")
    (cluster.folder / "open").touch()
    assert node.wait() == 0
    assert [client.jobs.get(each).status for each in (job_id, elsewhere)] == ["done", "pending"]
    assert len(node.events("scheduler.stopped")) == 1


@pytest.mark.parametrize(
    ("given", "served"),
    [
        (None, None),
        (["*"], None),
        (["a,*"], None),
        ("mail", ["mail"]),
        (["a", "b", "a"], ["a", "b"]),
        (["a, b,"], ["a", "b", "a, b,"]),
        (["a" * 150 + ",b" + "b" * 150], ["a" * 150, "b" * 151]),
    ],
)
def test_the_queues_that_a_flag_names(given, served):
    assert queues_named(given) == served


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's subreapers")
def test_process_one_reaps_orphans_and_passes_on_signals_and_the_exit_status():
    with subprocess.Popen(
        [sys.executable, "-c", UNDER_A_REAPER], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as init:
        *orphans, status = (int(init.stdout.readline()) for _ in range(4))
        assert status == 3
        wait_until(lambda: not any(map(psutil.pid_exists, orphans)), 10)
        os.kill(init.pid, signal.SIGTERM)
        assert init.wait(10) == 7
