"""`webhook_delivery` and `http` on a real worker, against a server of the test's own on loopback."""

import base64
import threading
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from standardwebhooks import Webhook

from tests.harness import free_port, wait_until
from tickwell import InputError
from tickwell.worker.builtins.addresses import AllowList, is_public
from tickwell.worker.builtins.transport import retry_after

KEYS = ["whsec_" + base64.b64encode(bytes([n]) * 32).decode() for n in (1, 2)]
TOKEN = "a-bearer-token-for-the-test"


class Receiver(BaseHTTPRequestHandler):
    """Answers with the status in its path, or as a special path says."""

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.requests.append((self.command, self.path, dict(self.headers), body))
        route = self.path[1:]
        if route == "silent":
            self.server.closing.wait()
            return
        if route == "dropped":
            return
        flaky = route == "flaky" and len(self.server.requests) == 1
        self.send_response(503 if flaky else int(route) if route.isdigit() else 200)
        self.send_header("Retry-After", "0" if flaky else "7200")
        self.send_header("Location", "/200")
        for _ in range(200 if route == "many-headers" else 0):
            self.send_header("Set-Cookie", "a=b")
        if route.startswith("header-of-"):
            self.send_header("Content-Security-Policy", "x" * int(route.removeprefix("header-of-")))
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(f"you sent {self.headers.get('authorization')}\x00".encode())
            while route == "endless":
                self.wfile.write(b"x" * 65536)

    do_POST = do_PUT = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.requests, server.closing = [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


@pytest.fixture
def start_worker(cluster):
    cluster.env |= {
        "TICKWELL_HTTP_ALLOW": "127.0.0.1",
        "TICKWELL_SECRET_WEBHOOK": " ".join(KEYS),
        "TICKWELL_SECRET_CRON": TOKEN,
    }
    return lambda **env: cluster.worker(app=None, env=env)


def first_attempt(client, job):
    return wait_until(lambda: (found := client.jobs.get(job.id)).status not in ("pending", "running") and found)


def hurry_retry(client, db, job):
    """Return how long it would have waited."""
    failed = wait_until(lambda: (found := client.jobs.get(job.id)).status == "failed" and found)
    db.execute("update tickwell.job_queue set run_at = now() where id = %s", (job.id,))
    client.enqueue("http", {"url": "wakes the worker"})
    return (failed.run_at - failed.history[0].finished_at).total_seconds()


def test_a_webhook_verifies_keeps_its_id_across_attempts_and_is_not_sent_after_a_success(
    client, db, server, start_worker
):
    data = {"type": "invoice.paid", "note": "café"}
    job = client.enqueue("webhook_delivery", {"url": f"{server.url}/flaky", "data": data})
    start_worker()
    assert 5 <= hurry_retry(client, db, job) <= 5.5  # Though the answer said `Retry-After: 0`.
    receipt = client.wait(job.id, 60)

    assert [Webhook(key).verify(body, headers) for key in KEYS for _, _, headers, body in server.requests] == [data] * 4
    assert {(method, headers["webhook-id"]) for method, _, headers, _ in server.requests} == {
        ("POST", receipt["webhook_id"])
    }
    assert (receipt["status"], receipt["signed"], client.jobs.get(job.id).max_attempts) == (200, True, 10)
    assert client.jobs.get(job.id).history[0].error.startswith("HTTP 503 after ")
    with pytest.raises(InputError, match="is done"):
        client.jobs.retry(job.id)


def test_a_webhook_is_tried_for_three_days_unless_the_receiver_is_gone(client, db, server, start_worker):
    def deliver(status, earlier_attempts=0):
        job = client.enqueue("webhook_delivery", {"url": f"{server.url}/{status}", "data": 1})
        db.execute("update tickwell.job_queue set attempts = %s where id = %s", (earlier_attempts, job.id))
        return job

    refused = [deliver(status) for status in (301, 400, 401, 404, 410)]
    later = [deliver(503, earlier) for earlier in range(10)]
    start_worker()
    assert [first_attempt(client, job).status for job in refused] == ["failed"] * 4 + ["dead"]
    *waiting, last = (first_attempt(client, job) for job in later)
    assert last.status == "dead"
    # The receiver asks for two hours, which lengthens the first three waits and shortens none.
    for job, hours in zip(waiting, [2, 2, 2, 2, 5, 10, 14, 20, 24], strict=True):
        assert 1 <= (job.run_at - job.history[0].finished_at) / timedelta(hours=hours) <= 1.1


def test_a_request_is_sent_once_and_as_it_was_given(client, server, start_worker):
    signed = "/a%2Fb/%7e/../c%40d?to=x%40y&next=%2Fz&a[]=1+2"
    expected = {
        "/header-of-9000": None,
        "/many-headers": None,
        "/header-of-200000": "ANSWER_UNREADABLE",
        "/dropped": "NETWORK_ERROR",
        signed: None,
        "/café 100%?q=é#part": None,
    }
    jobs = {path: client.enqueue("http", {"url": server.url + path}, max_attempts=1) for path in expected}
    texts = [
        client.enqueue("http", {"url": f"{server.url}/text", "method": "POST", "body": "é", "headers": headers})
        for headers in ({}, {"Content-Type": "text/csv"})
    ]
    start_worker()
    assert {path: first_attempt(client, job).error_code for path, job in jobs.items()} == expected
    assert [first_attempt(client, job).status for job in texts] == ["done", "done"]
    assert sorted(path for method, path, _, _ in server.requests if method == "GET") == sorted(
        [*list(expected)[:-1], "/caf%C3%A9%20100%25?q=%C3%A9"]
    )
    posted = {(headers["content-type"], body.decode()) for method, _, headers, body in server.requests if body}
    assert posted == {("text/plain; charset=utf-8", "é"), ("text/csv", "é")}


def test_each_answer_is_classified(client, server, start_worker):
    expected = {
        "202": ("done", None),
        "endless": ("done", None),
        "302": ("dead", "REDIRECTED"),
        "400": ("dead", "UPSTREAM_4XX"),
        "401": ("dead", "AUTHENTICATION_FAILED"),
        "403": ("dead", "AUTHENTICATION_FAILED"),
        "404": ("dead", "NOT_FOUND"),
        "410": ("dead", "NOT_FOUND"),
        "429": ("failed", "RATE_LIMITED"),
        "500": ("failed", "UPSTREAM_5XX"),
    }
    jobs = {route: client.enqueue("http", {"url": f"{server.url}/{route}"}) for route in expected}
    silent = client.enqueue("http", {"url": f"{server.url}/silent", "timeout": 0.2}, max_attempts=1)
    closed = client.enqueue("http", {"url": f"http://127.0.0.1:{free_port()}/"}, max_attempts=1)
    start_worker()

    ended = {route: first_attempt(client, job) for route, job in jobs.items()}
    assert {route: (job.status, job.error_code) for route, job in ended.items()} == expected
    assert [first_attempt(client, job).error_code for job in (silent, closed)] == ["TIMEOUT", "NETWORK_ERROR"]
    assert ended["429"].run_at - ended["429"].history[0].finished_at == timedelta(hours=2)
    assert len(ended["endless"].result["body"]) <= 4000
    assert "/200" not in [path for _, path, _, _ in server.requests]


def test_an_imported_vercel_cron_is_called_as_vercel_calls_it(client, server, start_worker, tickwell, tmp_path):
    (tmp_path / "vercel.json").write_text('{"crons": [{"path": "/api/sync?full=1", "schedule": "0 5 * * *"}]}')
    (imported,) = tickwell("schedules", "import", "vercel.json", "--base-url", server.url, "--json")[1]
    worker = start_worker()
    receipt = client.wait(client.schedules.trigger(imported["name"]), 60)

    ((method, path, headers, _),) = server.requests
    assert (method, path, headers["authorization"]) == ("GET", "/api/sync?full=1", f"Bearer {TOKEN}")
    assert headers["x-vercel-cron-schedule"] == "0 5 * * *"
    assert headers["user-agent"] == "vercel-cron/1.0"
    assert TOKEN not in str(receipt) + worker.output


def test_any_method_with_a_body_and_an_idempotency_key(client, server, start_worker):
    payload = {"url": f"{server.url}/flaky", "method": "put", "data": [1], "secret_headers": {"X-Api-Key": "cron"}}
    start_worker()
    client.wait(client.enqueue("http", payload, idempotency_key="sync:7").id, 60)
    sent = [
        (method, body, headers["idempotency-key"], headers["x-api-key"]) for method, _, headers, body in server.requests
    ]
    assert sent == [("PUT", b"[1]", "sync:7", TOKEN)] * 2


def test_our_own_loopback_server_is_refused_by_any_name_unless_it_is_listed(client, server, start_worker):
    hosts = ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]"]
    jobs = [
        client.enqueue("webhook_delivery", {"url": f"http://{host}:{server.server_port}/", "data": 1}) for host in hosts
    ]
    start_worker(TICKWELL_HTTP_ALLOW=None)
    assert [first_attempt(client, job).error_code for job in jobs] == ["TARGET_REFUSED"] * 3
    assert server.requests == []


def test_bad_payloads_send_nothing(client, server, start_worker):
    cases = [
        ({"url": "ftp://127.0.0.1/"}, "PAYLOAD_INVALID"),
        ({"url": server.url.replace("//", "//user:password@")}, "PAYLOAD_INVALID"),
        ({"url": server.url, "headers": {"x": "a\r\nInjected: 1"}}, "PAYLOAD_INVALID"),
        ({"url": server.url, "method": "GET / HTTP/1.0"}, "PAYLOAD_INVALID"),
        ({"url": server.url, "bearer_secret": "DATABASE_URL"}, "SECRET_MISSING"),
    ]
    jobs = [client.enqueue("http", payload, max_attempts=1) for payload, _ in cases]
    start_worker()
    assert [first_attempt(client, job).error_code for job in jobs] == [code for _, code in cases]
    assert server.requests == []


@pytest.mark.parametrize(
    "address",
    "0.0.0.0 10.1.2.3 100.64.0.1 127.9.9.9 169.254.1.1 172.16.0.1 192.0.0.9 192.168.1.1 224.0.0.1 255.255.255.255 "  # noqa: SIM905
    ":: ::1 ::10.0.0.1 ::ffff:10.0.0.1 64:ff9b::10.0.0.1 2002:a00:1:: fc00::1 fe80::1%eth0 fec0::1 ff02::1".split(),
)
def test_addresses_that_are_not_public(address):
    assert not is_public(address)


def test_public_addresses_and_the_allow_list():
    assert all(map(is_public, ["93.184.215.14", "::ffff:93.184.215.14", "2606:2800:21f::1"]))
    allowed = AllowList("10.0.0.0/8, Billing.internal")
    assert allowed.permits("any", "10.1.2.3") and allowed.permits("billing.internal", "192.168.1.1")
    assert not allowed.permits("billing.internal.example.com", "192.168.1.1")
    with pytest.raises(InputError, match="TICKWELL_HTTP_ALLOW"):
        AllowList("http://billing:8080")


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("120", 120),
        ("Fri, 01 Jan 2027 00:05:00 GMT", 300),
        ("Thu, 31 Dec 2026 00:00:00 GMT", 0),
        ("9" * 400, 86400),
        ("soon", None),
        ("", None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_retry_after(header, seconds):
    assert retry_after(header, datetime(2027, 1, 1, tzinfo=UTC)) == seconds
