from concurrent.futures import ThreadPoolExecutor

from tests.harness import wait_until
from tests.web.tokens import CRON, TOKENS, connect

APP = """
    import asyncio
    from tickwell import App

    app = App()

    @app.job
    async def note(job):
        with open("ran.txt", "a") as file:
            print(job.id, file=file)
        await asyncio.sleep(job.payload.get("seconds", 0.05))
"""


def test_it_stands_in_for_a_leader_and_a_worker(api, server_db, run_backstop):
    api.post("/api/schedules", json={"name": "s", "type": "explode", "cron": "0 0 1 1 *", "grace": "800d"})
    server_db.execute("update tickwell.schedules set expand_from = date_trunc('year', now(), 'UTC')")
    counts = run_backstop()
    assert (counts["led"], counts["ticksEnqueued"], counts["dead"]) == (True, 1, 1)
    assert run_backstop()["ticksEnqueued"] == 0
    assert api.get("/api/cluster").json()["leader"] is None


def test_twenty_calls_beside_a_live_cluster_double_nothing(cluster, db, tmp_path):
    app = cluster.write_app(APP)
    cluster.env["TICKWELL_LEADER_LEASE"] = cluster.env["TICKWELL_JOB_LEASE"] = "10"
    cluster.scheduler()
    worker = cluster.worker("--concurrency", 1)
    replicas = [cluster.web("--app", app, env=TOKENS) for _ in range(2)]
    cluster.leader()
    worker.wait_for_event("worker.started")
    db.execute("insert into tickwell.schedules (name, job_type, cron) values ('s', 'note', '* * * * * *')")
    db.execute("select tickwell.enqueue('note', '{}') from generate_series(1, 200)")

    def call(n):
        with connect(replicas[n % 2], CRON) as api:
            response = api.get("/api/cron/run") if n % 4 < 2 else api.post("/api/jobs/run")
            return response.raise_for_status().json()

    with ThreadPoolExecutor(20) as pool:
        answers = list(pool.map(call, range(20)))
    assert sum(answer["done"] for answer in answers) > 0
    assert not any(answer["led"] for answer in answers)
    wait_until(
        lambda: db.value("select count(*) from tickwell.job_queue where status = 'done' and schedule is null") == 200
    )
    wait_until(lambda: db.value("select count(*) from tickwell.job_queue where status = 'done' and schedule = 's'"))
    ran = (tmp_path / "ran.txt").read_text().split()
    assert len(ran) == len(set(ran)) > 200
    assert db.value("select count(*) = count(distinct scheduled_for) from tickwell.job_queue where schedule = 's'")
    assert db.value("select epoch from tickwell.scheduler_leader") == 1


def test_what_outlasts_the_budget_is_handed_back(cluster, client):
    job_id = client.enqueue("note", {"seconds": 600}).id
    with connect(cluster.web("--app", cluster.write_app(APP), env=TOKENS), CRON) as api:
        wait_until(lambda: api.get("/api/cron/run?budget=1").json()["putBack"] == 1)
    job = client.jobs.get(job_id)
    assert (job.status, job.attempts) == ("pending", 0)
