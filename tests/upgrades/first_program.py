"""A user's program, written against each door of the first release. Never edit it: it must keep working."""

import asyncio
import json
import os
import subprocess
import sys
import urllib.error
import urllib.request
from datetime import UTC, datetime, timedelta

import psycopg
from pydantic import BaseModel

import tickwell
from tickwell import App, AsyncClient, Client, Cron, Job, Limit, NewJob, Retry

app = App("shop")


class Invoice(BaseModel):
    invoice_id: int


@app.job(max_attempts=3, timeout="30s", retry=Retry.fixed(0), concurrency=[5, Limit(1, per="org")], queue="billing")
async def charge(job: Job[Invoice]) -> dict:
    if job.attempt == 1:
        raise tickwell.JobFailure("not yet", code="UPSTREAM_5XX", retry_after=0)
    async with job.transaction() as connection:
        await connection.execute("insert into charges values (%s)", (job.payload.invoice_id,))
    return {"org": job.org, "key": job.idempotency_key, "queue": job.queue, "of": job.max_attempts}


@app.job(name="mail.send", isolation="process", priority="high")
def send(job):
    job.log.info("sending", stop=job.should_stop)
    return [job.once("mail:1"), job.once("mail:1"), job.job_type, job.payload]


@app.job(retry_on=(OSError,))
def refuse():
    raise tickwell.PermanentFailure("no card", code="NO_CARD")


@app.job
def nap(job):
    raise tickwell.Snooze("1h")


@app.job(cron="0 9 * * mon", timezone="Europe/Berlin", overlap="skip", catch_up="none", jitter="1m", payload={"a": 1})
def digest(job):
    return [job.schedule, job.payload, job.scheduled_for is not None]


def command(*arguments, status=0):
    done = subprocess.run([sys.executable, "-P", "-m", "tickwell.cli", *arguments], capture_output=True, text=True)
    assert done.returncode == status, (arguments, done.stderr)
    return json.loads(done.stdout) if "--json" in arguments else done.stdout


def work():
    command("worker", "--app", "first_program:app", "--burst", "--concurrency", "4")


def refused(kind, call, *arguments, **options):
    try:
        call(*arguments, **options)
    except kind as error:
        return error.code
    raise AssertionError(f"{call} took {arguments}")


def python(client, db):
    first = charge.enqueue(Invoice(invoice_id=1), idempotency_key="charge:1", org="acme")
    job_id, created = asyncio.run(charge.enqueue_async({"invoice_id": 1}, idempotency_key="charge:1"))
    assert (job_id, created, first.created) == (first.id, False, True)
    with db.transaction(force_rollback=True):
        client.enqueue("nap", connection=db)
    mail, dead, napping = client.enqueue_many([NewJob("mail.send", [1]), NewJob("refuse"), NewJob("nap", org="o")])
    later = client.enqueue("nap", delay="1h", priority="low", max_attempts=2, release_key=True, idempotency_key="k")
    assert refused(tickwell.EnqueueError, charge.enqueue, {"invoice_id": "x"}) == "PAYLOAD_INVALID"
    work()

    assert client.wait(first.id, timeout=5) == {"org": "acme", "key": "charge:1", "queue": "billing", "of": 3}
    assert client.wait(mail.id) == [True, False, "mail.send", [1]]
    assert refused(tickwell.JobNotDone, client.wait, dead.id) == "NO_CARD"
    assert db.execute("select * from charges").fetchall() == [(1,)]
    assert [each.error_code for each in client.jobs.get(first.id).history] == ["UPSTREAM_5XX", None]
    assert [(job.id, job.attempts) for job in client.jobs.list(status="pending", org="o")] == [(napping.id, 0)]
    assert client.jobs.retry(dead.id, "later", delay="1h").status == "pending"
    assert client.jobs.cancel(later.id).error_code == "CANCELLED"
    assert refused(tickwell.InputError, client.jobs.cancel, first.id) == "CONFLICT"
    assert refused(tickwell.NotFoundError, client.jobs.get, 10**9) == "NOT_FOUND"
    assert (client.jobs.cancel_all(job_type="refuse"), client.jobs.count(status=["cancelled"])) == (1, 2)
    assert client.queues.pause("mail") and [queue.name for queue in client.queues.list() if queue.paused] == ["mail"]

    assert client.schedules.get("digest").app == "shop"
    triggered = client.schedules.trigger("digest")
    assert client.schedules.create("report", "digest", "0 6 * * *", timezone="Asia/Tokyo", org="acme").next_tick
    assert client.schedules.edit("report", grace="1h").grace == 3600
    day = datetime(2025, 1, 1, tzinfo=UTC)
    assert client.schedules.backfill("report", day, day + timedelta(days=2)).enqueued == 2
    assert client.schedules.apply(client.schedules.export(), prune=True) == []
    work()
    assert client.wait(triggered) == ["digest", {"a": 1}, True]
    assert Cron("0 6 * * *", "UTC").next_after(day) == day + timedelta(hours=6)

    async def awaited():
        async with AsyncClient() as twin:
            job = await twin.enqueue("nap", delay=60)
            return (await twin.jobs.get(job.id)).status, [each.name for each in await twin.schedules.list(org="acme")]

    assert asyncio.run(awaited()) == ("pending", ["report"])


def sql(db):
    def value(query, *parameters):
        return db.execute(query, parameters).fetchone()[0]

    job_id = value("select tickwell.enqueue('nap', '{}', 'sql:1', now() + '1h', 'low', 'q', 'acme', 2, true)")
    assert value("select tickwell.enqueue('nap', idempotency_key => 'sql:1')") == job_id
    assert value("select tickwell.cancel_job(%s)", job_id) and value(
        "select tickwell.retry_job(%s, true, '1h')", job_id
    )
    assert value("select tickwell.pause_queue('q')") and value("select tickwell.resume_queue('q')")
    db.execute("insert into tickwell.schedules (name, job_type, cron) values ('sweep', 'nap', '* * * * * *')")
    command("scheduler", "--once")
    assert value("select idempotency_key like 'cron:sweep:%%Z' from tickwell.job_queue where schedule = 'sweep'")
    assert value("select tickwell.trigger_schedule('sweep')") > job_id
    db.execute("update tickwell.schedules set paused = true where name = 'sweep'; select tickwell.tick()")
    db.execute("delete from tickwell.schedules where name = 'sweep'")
    assert value("select array_agg(action order by id) from tickwell.audit_log where target = 'sweep'") == [
        f"schedule.{verb}" for verb in ("create", "trigger", "pause", "delete")
    ]
    assert value("select count(*) from tickwell.job_attempts where error_code = 'UPSTREAM_5XX'") == 1


def commands():
    job = command("enqueue", "nap", '{"n": 1}', "--key", "cli:1", "--delay", "1h", "--org", "cli", "--json")
    assert [each["id"] for each in command("jobs", "list", "--org", "cli", "--json")] == [job["id"]]
    command("jobs", "cancel", str(job["id"]))
    assert command("jobs", "show", str(job["id"]), "--json")["status"] == "cancelled"
    with open("schedules.toml", "w") as file:
        file.write('[[schedules]]\nname = "filed"\njob_type = "nap"\ncron = "@daily"\njitter = "90s"\n')
    command("schedules", "apply", "schedules.toml")
    assert "name: filed" in command("schedules", "export", "--format", "yaml")
    assert {"leader", "nodes", "queues", "next_ticks"} <= command("status", "--json").keys()
    command("jobs", "show", "0", status=2)


def http(base):
    def call(method, path, body=None):
        headers = {"Authorization": f"Bearer {os.environ['TICKWELL_API_TOKEN']}"}
        request = urllib.request.Request(base + path, body and json.dumps(body).encode(), headers, method=method)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
                return answer.status, json.loads(answer.read() or "null")
        except urllib.error.HTTPError as error:
            return error.code, json.load(error)

    new = {"type": "nap", "payload": {"a_b": 1}, "idempotencyKey": "http:1", "delay": "1h", "maxAttempts": 2}
    (status, job), again = call("POST", "/api/jobs/enqueue", new), call("POST", "/api/jobs/enqueue", new)
    assert (status, again) == (201, (200, {"id": job["id"], "created": False}))
    assert call("GET", f"/api/jobs/{job['id']}")[1]["payload"] == {"a_b": 1}
    assert call("GET", "/api/jobs?type=nap&limit=1")[1]["jobs"][0]["id"] == job["id"]
    assert call("POST", f"/api/jobs/{job['id']}/cancel")[1]["status"] == "cancelled"
    assert call("POST", "/api/schedules", {"name": "posted", "type": "nap", "cron": "@hourly"})[0] == 201
    assert call("PATCH", "/api/schedules/posted", {"catchUp": "all"})[1]["catchUp"] == "all"
    status, refusal = call("GET", "/api/jobs/999999")
    assert (status, refusal["code"]) == (404, "NOT_FOUND")


if __name__ == "__main__":
    with Client() as client, psycopg.connect(os.environ["DATABASE_URL"], autocommit=True) as db:
        db.execute("create table charges (invoice_id int)")
        python(client, db)
        sql(db)
    commands()
    http(sys.argv[1])
    print("all of it works")
