"""Jobs, schedules, queues and the audit log, over HTTP."""

from tests.web.tokens import refusal
from tickwell.clients.jobs import STATUSES


def enqueue(api, job_type="a", **fields):
    return api.post("/api/jobs/enqueue", json={"type": job_type, **fields}).raise_for_status().json()["id"]


def test_a_repeat_gets_the_same_id(api):
    job = {"type": "a", "idempotencyKey": "k", "runAt": "2099-01-01T01:00:00+01:00", "priority": "high"}
    first, second = (api.post("/api/jobs/enqueue", json=job) for _ in range(2))
    assert (first.status_code, second.status_code) == (201, 200)
    assert second.json() == {"id": first.json()["id"], "created": False}
    stored = api.get(f"/api/jobs/{first.json()['id']}").json()
    assert stored.items() >= {"type": "a", "status": "pending", "priority": "high", "idempotencyKey": "k"}.items()


def test_a_batch_is_all_or_nothing_and_checks_models(api):
    good, bad = {"type": "a", "idempotencyKey": "k"}, {"type": "charge", "payload": {"invoice_id": "x"}}
    assert refusal(api.post("/api/jobs/enqueue/batch", json={"jobs": [good, bad]})) == (400, "PAYLOAD_INVALID")
    answer = api.post("/api/jobs/enqueue/batch", json={"jobs": [good, good]})
    assert (answer.status_code, [job["created"] for job in answer.json()["jobs"]]) == (201, [True, False])


def test_payloads_and_results_keep_their_keys(api, run_backstop):
    job_id = enqueue(api, "charge", payload={"invoice_id": 7})
    assert run_backstop()["done"] == 1
    job = api.get(f"/api/jobs/{job_id}").json()
    assert (job["payload"], job["result"], job["queue"]) == ({"invoice_id": 7}, {"charged_id": 7}, "billing")
    assert refusal(api.post(f"/api/jobs/{job_id}/retry")) == (409, "CONFLICT")


def test_a_payload_too_deep_for_the_api_can_still_be_read(api, server_db):
    deep = "[" * 400 + "]" * 400
    job_id = server_db.value("insert into tickwell.job_queue (job_type, payload) values ('a', %s) returning id", [deep])
    assert deep in api.get(f"/api/jobs/{job_id}").text.replace(" ", "")


def test_retry_and_cancel(api, run_backstop):
    job_id = enqueue(api, "explode")
    assert run_backstop()["dead"] == 1
    (attempt,) = api.get(f"/api/jobs/{job_id}").json()["history"]
    assert attempt["errorCode"] == "NO_CARD"

    later = api.post(f"/api/jobs/{job_id}/retry", json={"mode": "later"}).json()
    assert (later["status"], later["attempts"], run_backstop()["dead"]) == ("pending", 1, 0)
    assert api.post(f"/api/jobs/{job_id}/retry", json={"mode": "reset"}).json()["attempts"] == 0
    assert api.post(f"/api/jobs/{job_id}/cancel").json()["status"] == "cancelled"
    assert api.post("/api/jobs/retry", json={"status": ["cancelled"]}).json() == {"count": 1}
    assert refusal(api.post("/api/jobs/cancel", json={}))[0] == 400
    assert api.post("/api/jobs/cancel", json={"type": "explode"}).json() == {"count": 1}
    (entry,) = api.get("/api/audit?limit=1").json()["entries"]
    assert (entry["actor"], entry["detail"]) == ("api", {"search": {"type": "explode"}})


def test_paging_and_filters(api):
    ids = [enqueue(api, "ab"[n % 2], org=f"org{n % 3}") for n in range(6)]
    api.post(f"/api/jobs/{ids[0]}/cancel")

    def found(query):
        page = api.get(f"/api/jobs?{query}").json()
        return [ids.index(job["id"]) for job in page["jobs"]], page["next"]

    assert found("limit=3") == ([5, 4, 3], ids[3])
    assert found(f"limit=3&before={ids[3]}") == ([2, 1, 0], None)
    assert found("type=b&org=org0")[0] == [3]
    assert found("status=cancelled&status=dead")[0] == found("errorCode=CANCELLED")[0] == [0]
    assert found("since=2099-01-01T00:00:00Z")[0] == found("until=2001-01-01T00:00:00Z")[0] == []


def test_a_schedules_life(api):
    new = {"name": "team/digest", "type": "a", "cron": "0 9 * * *", "payload": {"user_id": 1}, "org": "acme"}
    path = "/api/schedules/team/digest"
    assert api.post("/api/schedules", json=new).status_code == 201
    assert refusal(api.post("/api/schedules", json=new))[0] == 409
    assert refusal(api.patch(path, json={"cron": "61 * * * *"}))[0] == 400
    edited = api.patch(path, json={"catchUp": "all", "org": None}).json()
    assert (edited["catchUp"], edited["org"], edited["payload"]) == ("all", None, {"user_id": 1})
    assert api.post(f"{path}/pause").json()["nextTick"] is None
    assert api.post(f"{path}/resume").json()["nextTick"]
    assert api.post(f"{path}/trigger").status_code == 201
    window = {"from": "2024-01-01T00:00:00Z", "to": "2024-01-04T00:00:00Z"}
    assert api.post(f"{path}/backfill", json=window).json() == {"enqueued": 3, "alreadyRan": 0, "pruned": 0}
    assert len(api.get("/api/jobs?schedule=team/digest").json()["jobs"]) == 4
    assert [each["name"] for each in api.get("/api/schedules?search=DIG").json()["schedules"]] == ["team/digest"]
    assert (api.delete(path).status_code, api.get(path).status_code) == (204, 404)


def test_import_export_and_apply(api):
    crontab = {"format": "crontab", "text": "MAILTO=x\n0 3 * * * backup\n"}
    imported = api.post("/api/schedule-set/import", json=crontab).json()
    ((change,), (note,)) = imported["changes"], imported["notes"]
    assert "MAILTO" in note
    api.patch(f"/api/schedules/{change['name']}", json={"catchUp": "none"})
    assert api.post("/api/schedule-set/import", json=crontab).json()["changes"] == []

    exported = api.get("/api/schedule-set").json()
    assert api.put("/api/schedule-set", json=exported).json()["changes"] == []
    del exported["schedules"][0]["catchUp"]
    (change,) = api.put("/api/schedule-set", json=exported).json()["changes"]
    assert change["fields"] == {"catchUp": ["none", "latest"]}


def test_next_ticks(api):
    query = {"cron": "0 9 * * *", "timezone": "Asia/Tokyo", "after": "2027-01-01T12:00:00Z", "count": 1}
    assert api.get("/api/cron/next", params=query).json()["next"] == ["2027-01-02T00:00:00Z"]


def test_queues(api):
    enqueue(api, queue="mail")
    assert [api.post("/api/queues/mail/pause").json()["changed"] for _ in range(2)] == [True, False]
    (queue,) = api.get("/api/queues").json()["queues"]
    assert (queue["name"], queue["paused"], queue["due"]) == ("mail", True, 1)
    api.post("/api/queues/mail/resume")
    assert api.get("/api/cluster").json()["queues"] == [queue | {"paused": False}]


def test_a_search_reaches_past_the_nearest_rows(api, server_db):
    old = [enqueue(api, "rare") for _ in range(2)]
    server_db.execute("insert into tickwell.job_queue (job_type) select 'common' from generate_series(1, 10001)")
    new = enqueue(api, "rare")
    page = api.get("/api/jobs?type=rare&limit=2").json()
    assert [job["id"] for job in page["jobs"]] == [new, old[1]]
    assert [job["id"] for job in api.get(f"/api/jobs?type=rare&before={page['next']}").json()["jobs"]] == old[:1]


def test_a_search_finds_jobs_in_every_state(api, server_db):
    server_db.execute(
        """
        insert into tickwell.job_queue (job_type, status, gate, held_for, finished_at, locked_by, locked_until)
        select 'a', status, gate, case when status in ('pending', 'failed') then held_for end,
               case when status not in ('pending', 'failed', 'running') then now() end,
               case when status = 'running' then 'w' end, now() + interval '1 hour'
        from unnest(%s::text[]) as status, unnest('{null,overlap,turn,parked,open}'::text[]) as gate,
             unnest('{null,k=1}'::text[]) as held_for
        """,
        [list(STATUSES)],
    )
    for status in STATUSES:
        assert len(api.get(f"/api/jobs?status={status}&since=2020-01-01T00:00:00Z").json()["jobs"]) == 10
    assert len(api.get("/api/jobs?type=a&limit=100").json()["jobs"]) == 70
