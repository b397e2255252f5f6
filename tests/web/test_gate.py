"""Tokens, bad input, outages and overload."""

import re
import socket
from contextlib import ExitStack

import psycopg
import pytest

from tests.harness import wait_until
from tests.web.tokens import CRON, FULL, READ, TOKENS, bearer, connect, refusal
from tickwell.errors import InputError
from tickwell.settings import load_settings
from tickwell.web.auth import Tokens

BACKSTOP = ("/api/cron/run", "/api/jobs/run")


def start_enqueue(node, length, token=FULL):
    """Send only the head of a request."""
    connection = socket.create_connection(("127.0.0.1", node.port), timeout=60)
    head = f"POST /api/jobs/enqueue HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}"
    connection.sendall(f"{head}\r\n\r\n".encode())
    return connection


def status_on(connection):
    return int(connection.recv(4096).split()[1])


def test_each_route_takes_only_its_own_token(api):
    paths = api.get("/openapi.json").json()["paths"]
    routes = [(method, re.sub(r"{\w+}", "1", path)) for path in paths for method in paths[path]]
    assert len(routes) > 20
    for method, path in [*routes, ("get", "/metrics"), ("get", "/api/nothing")]:
        for wrong in ("x", FULL[:-1], FULL + "x", *([FULL, READ] if path in BACKSTOP else [CRON])):
            assert refusal(api.request(method, path, headers=bearer(wrong), content="{")) == (401, "UNAUTHORIZED")
        if method != "get" and path not in BACKSTOP:
            assert refusal(api.request(method, path, headers=bearer(READ))) == (403, "FORBIDDEN")
    assert api.get("/api/jobs", headers=bearer(READ)).status_code == 200
    for header in (b"", b"Bearer", FULL.encode(), b"Basic " + FULL.encode(), b"Bearer \xff\xfe"):
        assert api.get("/api/jobs", headers={"Authorization": header}).status_code == 401


def test_an_unset_secret_belongs_to_nobody():
    tokens = Tokens(load_settings())
    assert [tokens.role_of(token) for token in ("", "None", FULL)] == [None] * 3


@pytest.mark.parametrize("field", ["api_token", "read_token", "cron_secret"])
def test_short_secrets_are_refused(field):
    with pytest.raises(InputError, match=f"{field.upper()} is shorter than 16"):
        Tokens(load_settings(**{field: "x" * 15}))


def test_the_answer_does_not_wait_for_a_refused_body(server, api):
    with start_enqueue(server, 10**9, token="wrong") as connection:
        assert status_on(connection) == 401
    with start_enqueue(server, 10**9) as connection:
        assert status_on(connection) == 413
    chunks = (b" " * 2**16 for _ in range(20))
    assert refusal(api.post("/api/jobs/enqueue", content=chunks)) == (413, "PAYLOAD_TOO_LARGE")


@pytest.mark.parametrize(
    ("fields", "status", "cause"),
    [
        ('"payload":', 400, "not JSON"),
        ('"payload":' + "[" * 100_000 + "]" * 100_000, 400, "nests"),
        ('"payload":' + "[" * 300 + "]" * 300, 413, "nests"),
        ('"payload":"' + "x" * 200_000 + '"', 413, "128 KB"),
        (r'"payload":{"a":"\u0000"}', 400, "NUL"),
        (r'"payload":{"\ud800":1}', 400, "surrogate"),
        (r'"org":"\u0000"', 400, "NUL"),
        ('"payload":NaN', 400, "nan"),
        ('"idempotency_key":"a"', 400, "idempotency_key"),
        ('"priority":"urgent"', 400, "priority"),
        ('"runAt":"2027-01-01T00:00:00"', 400, "runAt"),
        ('"runAt":"0001-01-01T00:00:00+10:00"', 400, "1970"),
        ('"maxAttempts":' + "9" * 30, 400, "whole number"),
        ('"delay":1e999', 400, "duration"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_jobs_are_refused_with_the_cause(api, server_db, fields, status, cause):
    response = api.post("/api/jobs/enqueue", content=f'{{"type":"a",{fields}}}')
    assert refusal(response)[0] == status
    assert cause in response.json()["message"]
    assert server_db.value("select count(*) from tickwell.job_queue") == 0


def test_bad_addresses_are_refused(api):
    for path in ("jobs/" + "9" * 30, "jobs/x", "jobs?org=%00", "jobs?stauts=dead", "jobs?limit=0", "schedules/%00"):
        assert refusal(api.get(f"/api/{path}")) == (400, "INVALID_ARGUMENT")
    for path in (f"jobs/{2**63 - 1}", "schedules/none", "nothing"):
        assert refusal(api.get(f"/api/{path}")) == (404, "NOT_FOUND")
    assert refusal(api.delete("/api/cluster")) == (405, "METHOD_NOT_ALLOWED")


def test_an_outage_is_a_503_and_passes(cluster, own_postgres):
    web = cluster.web(env=TOKENS)
    with connect(web) as api:
        assert api.get("/readyz").status_code == 200
        own_postgres.kill()
        for response in (api.get("/api/jobs"), api.get("/metrics"), api.get("/api/cron/run", headers=bearer(CRON))):
            assert refusal(response) == (503, "DATABASE_UNAVAILABLE")
        assert (api.get("/healthz").status_code, api.get("/readyz").status_code) == (200, 503)
        own_postgres.start()
        wait_until(lambda: api.get("/api/jobs").status_code == 200)
    web.terminate()
    assert web.wait() == 0


def test_500_slow_clients_and_a_pool_of_4(cluster, db, dsn):
    cluster.env |= TOKENS | {"TICKWELL_POOL_SIZE": "4", "TICKWELL_LEADER_LEASE": "4"}
    cluster.scheduler()
    web = cluster.web()
    cluster.leader()
    body = b'{"type":"a","idempotencyKey":"taken"}'
    with ExitStack() as stack:
        api = stack.enter_context(connect(web))
        slow = [stack.enter_context(start_enqueue(web, len(body))) for _ in range(500)]
        assert api.get("/api/jobs").status_code == 200

        # Each request now waits in the database, behind an open transaction that has its key.
        holder = stack.enter_context(psycopg.connect(dsn))
        holder.execute("select tickwell.enqueue('a', '{}', idempotency_key => 'taken')")
        lease = "select expires_at from tickwell.scheduler_leader"
        for connection in slow:
            connection.sendall(body)
        assert status_on(slow.pop()) == 503
        before = db.value(lease)
        wait_until(lambda: db.value(lease) > before)
        assert api.get("/healthz").status_code == 200
        pooled = "select count(*) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'"
        assert db.value(pooled) <= 4
        holder.commit()
        assert {status_on(connection) for connection in slow} == {200, 503}
        assert api.get("/api/jobs").status_code == 200
    assert db.value("select epoch from tickwell.scheduler_leader") == 1
    assert db.value("select count(*) from tickwell.job_queue") == 1
