"""Losing Redis loses nothing, and it is used again once it is back."""

import time
from contextlib import closing

import pytest
from redis import Redis

from tests.harness import wait_until
from tickwell import Client
from tickwell.redis_link import WAKE_UP_CHANNEL


@pytest.fixture
def worker(cluster, ledger, proxy, redis_server, monkeypatch):
    """A worker that Redis alone can wake, since its LISTEN never gets through."""
    monkeypatch.setenv("REDIS_URL", redis_server.url)
    proxy.before("listen tickwell_lanes", lambda link: link.freeze())
    # A frozen Redis grants a lock after its caller has given up. That lock stands until its lease runs out.
    worker = cluster.worker(env={"TICKWELL_DATABASE_TIMEOUT": "10m", "TICKWELL_JOB_LEASE": 3})
    worker.wait_for_event("wake_ups.changed", channel="redis")
    return worker


def enqueue_all_kinds(client):
    return [client.enqueue(job_type).id for job_type in ("note", "locked", "limited")]


def expect_wake_up(client, redis_server):
    """The worker is subscribed, and the client publishes."""
    with Redis.from_url(redis_server.url) as redis, closing(redis.pubsub()) as subscription:
        wait_until(lambda: redis.pubsub_numsub(WAKE_UP_CHANNEL)[0][1] == 1)
        subscription.subscribe(WAKE_UP_CHANNEL)
        assert subscription.get_message(timeout=30)["type"] == "subscribe"
        client.enqueue("note", queue="heard")
        wait_until(lambda: (subscription.get_message(timeout=0.1) or {}).get("data") == b"heard")


@pytest.mark.parametrize(("fault", "cure"), [("kill", "start"), ("freeze", "resume")])
def test_jobs_that_need_redis_wait_for_it_and_the_others_run(worker, ledger, client, redis_server, fault, cure):
    ledger.expect_one_run(enqueue_all_kinds(client))

    getattr(redis_server, fault)()
    plain, *dependent = enqueue_all_kinds(client)
    ledger.expect_one_run([plain])
    for job_id in dependent:
        assert "Redis" in worker.wait_for_event("job.put_back", job_id=job_id)["reason"]
    worker.wait_for_event("wake_ups.changed", channel="polling")
    assert ledger.runs(dependent) == []

    getattr(redis_server, cure)()
    ledger.expect_one_run(dependent)
    wait_until(lambda: worker.events("wake_ups.changed")[-1]["channel"] == "redis")
    expect_wake_up(client, redis_server)


def test_redis_is_still_used_after_idling_past_its_timeouts(worker, ledger, redis_server):
    with Client(ledger.db.dsn) as client, Redis.from_url(redis_server.url) as redis:
        ledger.expect_one_run(enqueue_all_kinds(client))
        # The server hangs up on idle clients too, subscribers excepted.
        redis.config_set("timeout", 1)
        time.sleep(5.5)

        ledger.expect_one_run(enqueue_all_kinds(client))
        expect_wake_up(client, redis_server)
    assert [event["channel"] for event in worker.events("wake_ups.changed")] == ["redis"]
    assert worker.events("job.put_back") == []


def test_a_held_lock_is_taken_again_when_redis_comes_back_empty(cluster, ledger, redis_server):
    cluster.worker(env={"REDIS_URL": redis_server.url, "TICKWELL_JOB_LEASE": 3})
    holder = ledger.enqueue("locked", until="go")
    ledger.wait_for_start(holder)

    redis_server.restart()
    with Redis.from_url(redis_server.url) as redis:
        wait_until(lambda: redis.exists("tickwell:lock:the lock"))
        ledger.release("go")
        ledger.expect_one_run(holder)
        assert not redis.exists("tickwell:lock:the lock")
