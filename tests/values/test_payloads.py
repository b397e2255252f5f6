"""What a payload may hold, at every door."""

import json
from datetime import date

import psycopg
import pytest

from tickwell import EnqueueError, NewJob

COUNT = "select count(*) from tickwell.job_queue"


def nested(levels, wrap):
    value = 1
    for _ in range(levels):
        value = wrap(value)
    return value


def sized(size):
    """A payload of exactly this many bytes, full of what jsonb prints with extra spaces."""
    payload = {"list": [1, 2, 3], "text": 'é, "quoted": \\ '}
    payload["text"] += "x" * (size - len(json.dumps(payload, separators=(",", ":"), ensure_ascii=False).encode()))
    return payload


WITHIN_LIMITS = {
    "size": sized(128 * 1024),
    "objects": nested(10, lambda inner: {"a": inner}),
    "arrays": nested(10, lambda inner: [inner]),
    "keys": {"outer": [{str(n): n} for n in range(499)]},
    "punctuation in text": {"text": "{[:" * 600},
    "escaped backslash": {"text": "\\u0000"},
}


OVER_LIMITS = {
    "size": sized(128 * 1024 + 1),
    "objects": nested(11, lambda inner: {"a": inner}),
    "arrays": nested(10, lambda inner: [inner] if inner != 1 else [[]]),
    "keys": {"outer": [{str(n): n} for n in range(500)]},
}


@pytest.mark.parametrize("case", WITHIN_LIMITS)
def test_a_payload_at_the_limit_passes_every_door(client, db, case):
    payload = WITHIN_LIMITS[case]
    client.enqueue("t", payload)
    db.execute("select tickwell.enqueue('t', %s)", (json.dumps(payload),))
    assert db.column("select payload from tickwell.job_queue") == [payload, payload]


@pytest.mark.parametrize("case", OVER_LIMITS)
def test_a_payload_over_the_limit_is_refused_at_every_door(client, db, case):
    payload = OVER_LIMITS[case]
    with pytest.raises(EnqueueError) as refusal:
        client.enqueue("t", payload)
    assert refusal.value.code == "PAYLOAD_TOO_LARGE"
    for door in (
        "select tickwell.enqueue('t', %s)",
        "insert into tickwell.schedules (name, job_type, cron, payload) values ('s', 't', '@daily', %s)",
    ):
        with pytest.raises(psycopg.Error, match="PAYLOAD_TOO_LARGE"):
            db.execute(door, (json.dumps(payload),))


def test_endless_nesting_is_too_large_and_no_crash(client):
    cycle = []
    cycle.append(cycle)
    for payload in (cycle, nested(5000, lambda inner: [inner])):
        with pytest.raises(EnqueueError, match="levels deep"):
            client.enqueue("t", payload)


@pytest.mark.parametrize(
    "value",
    ["a\x00b", "\\\x00", "\ud800", float("nan"), float("inf"), b"bytes", {1, 2}, object(), date(2027, 1, 1)],
    ids=lambda value: ascii(value).partition(" at ")[0],
)
def test_what_cannot_be_stored_is_refused_by_name_and_the_transaction_goes_on(client, dsn, db, value):
    with psycopg.connect(dsn) as connection:
        client.enqueue("before", connection=connection)
        with pytest.raises(EnqueueError, match=r"payload\.items\.0") as refusal:
            client.enqueue("t", {"items": [value]}, connection=connection)
        client.enqueue("after", connection=connection)
    assert refusal.value.code == "PAYLOAD_INVALID"
    assert db.column("select job_type from tickwell.job_queue order by id") == ["before", "after"]


@pytest.mark.parametrize("payload", [[1, 2], "text", 7, False])
def test_a_payload_may_be_any_json(client, db, payload):
    client.enqueue("t", payload)
    client.enqueue_many([NewJob("t", payload)] * 2)
    assert db.column("select payload from tickwell.job_queue") == [payload] * 3
