"""Servers as people really have them."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
import redis

from tests.harness import Db, free_port, wait_until
from tests.harness.proxy import Proxy
from tests.harness.redis_server import RedisServer
from tickwell import App, Client, NewJob
from tickwell.cli.doctor.checks import examine
from tickwell.redis_link import RedisLink
from tickwell.scheduler import run_once
from tickwell.settings import load_settings
from tickwell.storage.migrate import migrate
from tickwell.worker.builtins import builtin_job_types
from tickwell.worker.program import run_burst

NAME = "report:Müller ✓"


@pytest.fixture
def database_with(db, dsn):
    """Makes another database on the same server."""
    name = f"{db.connection.info.dbname}_odd"

    def make(options="", setting=None):
        db.execute(f"create database {name} template template0 {options}")
        if setting:
            db.execute(f"alter database {name} set {setting}")
        return dsn.replace(db.connection.info.dbname, name)

    yield make
    db.execute(f"drop database if exists {name} with (force)")


@pytest.mark.parametrize(
    "oddity",
    [
        {"setting": "datestyle = 'SQL, DMY'"},
        {"setting": "datestyle = German"},
        {"setting": "extra_float_digits = -3"},
        {"setting": "intervalstyle = sql_standard"},
        {"setting": "default_transaction_isolation = serializable"},
        {"options": "encoding 'SQL_ASCII' locale 'C'"},
    ],
    ids=str,
)
def test_a_schedules_whole_life(database_with, oddity):
    dsn = database_with(**oddity)
    migrate(dsn)
    settings, app = load_settings(database_url=dsn), App("Büro")

    @app.job(
        name=NAME, queue="Grüße", cron="* * * * * *", payload={"to": "Jörg"}, overlap="queue", fair="to", concurrency=2
    )
    def report(job):
        with job.transaction() as connection:
            return [
                job.payload["to"],
                connection.execute("select now()").fetchone()[0].year,
                "ö" * 70_000 * job.payload.get("long", 0),
            ]

    with Client(dsn, app=app) as client, Db(dsn) as db:
        run_burst(app, settings)
        db.execute("update tickwell.schedules set expand_from = expand_from - interval '3 s'")
        assert run_once(settings).ticks_enqueued > 60
        long = client.enqueue(NAME, {"to": "Zoë", "long": 1})
        assert run_burst(app, settings)["done"] >= 3
        assert client.wait(long.id)["truncated"]
        done = client.jobs.list(schedule=NAME, status="done")[0]
        assert client.wait(done.id) == ["Jörg", datetime.now(UTC).year, ""]
        assert client.schedules.edit(NAME, jitter="90s").jitter == 90
        client.enqueue(NAME, {"to": "Zoë"}, delay="1h")
        assert client.jobs.cancel_all(job_type=NAME) >= 1
        client.schedules.delete(NAME, force=True)
    assert examine(settings)[0].status == "ok"


def test_threads_enqueue_the_same_keys_where_transactions_default_to_repeatable_read(database_with):
    dsn = database_with(setting="default_transaction_isolation = 'repeatable read'")
    migrate(dsn)
    with Client(dsn) as client, ThreadPoolExecutor(4) as pool:
        jobs = list(pool.map(lambda n: client.enqueue("t", idempotency_key=str(n // 4)), range(400)))
    assert sum(job.created for job in jobs) == len({job.id for job in jobs}) == 100


def test_the_sql_job_writes_text_rightly_to_a_latin1_database(app, work, dsn, database_with, monkeypatch):
    monkeypatch.setenv("TICKWELL_SECRET_SQL", target := database_with("encoding 'LATIN1' locale 'C'"))
    app.client.enqueue("sql", {"sql": "create table people as select 'Jörg' as name"})
    work(job_types=builtin_job_types(load_settings(database_url=dsn), allow_command=False, allow_sql=True))
    with Db(target) as db:
        assert db.value("select name from people") == "Jörg"


def test_doctor_names_an_id_sequence_that_is_behind(client, db, dsn):
    def finding():
        return next(each for each in examine(load_settings(database_url=dsn)) if each.check == "ids")

    client.enqueue_many([NewJob("t")] * 3)
    assert finding().status == "ok"
    db.execute("alter sequence tickwell.job_queue_id_seq restart")
    assert finding().status == "problem" and "tickwell.job_queue," in finding().summary


def needs_redis(app, names="a"):
    for name in names:

        @app.job(name=name, rate_limit="1000/s", max_attempts=1)
        def limited(job):
            with job.lock(f"{job.job_type}:{job.id}"):
                pass


def test_a_redis_cluster_works_as_does_an_address_that_decodes_responses(
    app, work, tmp_path_factory, monkeypatch, request
):
    servers = [RedisServer(tmp_path_factory.mktemp("redis"), "--cluster-enabled", "yes") for _ in range(2)]
    for server, slots in zip(servers, (range(8192), range(8192, 16384)), strict=True):
        # A node also listens 10,000 ports higher.
        server.port = wait_until(
            lambda: (port := free_port()) < 55_000 and free_port(port + 10_000) == port + 10_000 and port
        )
        server.start()
        request.addfinalizer(server.kill)
        with redis.Redis("127.0.0.1", server.port) as node:
            node.execute_command("cluster", "addslots", *slots)
            node.execute_command("cluster", "meet", "127.0.0.1", servers[0].port)
    for server in servers:
        with redis.Redis("127.0.0.1", server.port) as node:
            wait_until(lambda node=node: b"cluster_state:ok" in node.execute_command("cluster", "info"))

    monkeypatch.setenv("REDIS_URL", f"redis://127.0.0.1:{servers[0].port}?decode_responses=True")
    needs_redis(app, "abcdefgh")
    app.client.enqueue_many(NewJob(name) for name in "abcdefgh")
    assert work() == {"done": 8}


def test_a_redis_primary_that_becomes_a_replica_is_left_for_the_new_one(tmp_path_factory, request):
    old, new = (RedisServer(tmp_path_factory.mktemp("redis")) for _ in range(2))
    for server in (old, new):
        server.start()
        request.addfinalizer(server.kill)
    with Proxy(f"host=127.0.0.1 port={old.port}") as address, redis.Redis("127.0.0.1", old.port) as admin:
        link = RedisLink(f"redis://127.0.0.1:{address.port}")

        def write(client):
            return client.eval("return redis.call('incr', KEYS[1])", 1, "n")

        assert link.call(write) == 1
        admin.replicaof("127.0.0.1", new.port)
        address.lead_to(new.port)
        with pytest.raises(redis.RedisError, match="read only"):
            link.call(write)
        assert link.call(write) == 1
