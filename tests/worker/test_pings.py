"""`ping`: what an outside monitor hears."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.harness import wait_until
from tickwell.testing import run_due_jobs

APP = """
    from tickwell import App, Retry, Snooze

    app, polls = App(), []

    @app.job(max_attempts=2, retry=Retry.fixed(0))
    def export(job):
        if len(polls) < job.payload.get("polls", 0):
            polls.append(job.id)
            raise Snooze(0)
        if job.attempt <= job.payload.get("failures", 0):
            raise RuntimeError("no disk")
"""


@pytest.fixture
def monitor():
    class Monitor(BaseHTTPRequestHandler):
        def do_GET(self):
            server.heard.append(self.path)
            if self.path.startswith("/slow"):
                server.may_answer.wait()
            first_of_flaky = self.path == "/flaky" and server.heard.count("/flaky") == 1
            self.send_response(404 if self.path.startswith("/gone") else 503 if first_of_flaky else 200)
            self.end_headers()
            self.wfile.write(f"You asked for {self.path}".encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Monitor) as server:
        server.heard, server.may_answer, server.url = [], threading.Event(), f"http://127.0.0.1:{server.server_port}"
        server.about = lambda check: [path for path in server.heard if path.startswith(f"/{check}")]
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.may_answer.set()
        server.shutdown()


def test_a_monitor_hears_of_starts_successes_and_deaths_and_delays_no_job(cluster, client, monitor, reaches):
    def run(name, ping, **payload):
        client.schedules.create(name, "export", "@yearly", ping=ping, payload=payload)
        return client.schedules.trigger(name)

    env = {"TICKWELL_HTTP_ALLOW": "127.0.0.1", "TICKWELL_SECRET_MONITOR": f"{monitor.url}/named"}
    worker = cluster.worker("--concurrency", 1, app=cluster.write_app(APP), env=env)
    reaches(run("slow", f"{monitor.url}/slow"), "done")
    run("plain", f"{monitor.url}/plain/?create=1")
    run("retried", f"{monitor.url}/retried", failures=1)
    run("dead", f"{monitor.url}/dead", failures=2)
    run("polled", f"{monitor.url}/polled", polls=3)
    run("named", "monitor")
    run("flaky", f"{monitor.url}/flaky")
    run("gone", f"{monitor.url}/gone-0123456789")
    run("unset", "NOWHERE")
    expected = {
        "slow": ["/slow/start"],
        "plain": ["/plain/start?create=1", "/plain/?create=1"],
        "retried": ["/retried/start", "/retried/start", "/retried"],
        "dead": ["/dead/start", "/dead/start", "/dead/fail"],
        "polled": ["/polled/start", "/polled"],
        "named": ["/named/start", "/named"],
        "flaky": ["/flaky/start", "/flaky", "/flaky"],
    }
    wait_until(lambda: all(len(monitor.about(check)) >= len(paths) for check, paths in expected.items()))
    assert {check: monitor.about(check) for check in expected} == expected
    monitor.may_answer.set()
    wait_until(lambda: monitor.about("slow") == ["/slow/start", "/slow"])
    worker.wait_for_event("ping.failed", schedule="unset", error_code="SECRET_MISSING")
    worker.wait_for_event("ping.failed", schedule="gone", error_code="NOT_FOUND")
    assert "0123456789" not in worker.output

    client.schedules.create("ticking", "export", "* * * * * *", ping=f"{monitor.url}/ticking")
    cluster.scheduler()
    wait_until(lambda: "/ticking" in monitor.heard)


def test_a_private_address_is_refused_unless_listed_and_a_burst_waits_for_its_pings(cluster, client, monitor):
    client.schedules.create("export", "export", "@yearly", ping=f"{monitor.url}/check")
    burst = ("worker", "--burst", "--app", cluster.write_app(APP))
    job_id = client.schedules.trigger("export")
    assert "TARGET_REFUSED" in cluster.run(*burst).stderr
    assert (client.jobs.get(job_id).status, monitor.heard) == ("done", [])
    client.schedules.trigger("export")
    cluster.run(*burst, env={"TICKWELL_HTTP_ALLOW": "127.0.0.1"})
    assert monitor.heard == ["/check/start", "/check"]


def test_the_test_kit_pings_nobody(app, client, dsn, monitor, monkeypatch):
    sent = []

    async def send(*arguments):
        sent.append(arguments)

    monkeypatch.setattr("tickwell.worker.builtins.transport.send", send)
    app.job(name="export")(lambda job: None)
    client.schedules.create("export", "export", "@yearly", ping=monitor.url)
    client.schedules.trigger("export")
    assert (run_due_jobs(app, dsn=dsn), sent) == ({"done": 1}, [])
