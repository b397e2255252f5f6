"""A workflow over HTTP and on its page."""

import re

from tests.web.tokens import FULL, READ, bearer
from tests.workflows.conftest import ByHand
from tickwell import Client, NewJob

HOSTILE = "<img src=x>\"'"


def test_steps_children_and_signals(api, server, server_db):
    with Client(server.dsn) as client:
        hand = ByHand(server_db, client)
        job_id = client.enqueue("flow").id
        records = hand.claim(job_id)
        records.write_step(HOSTILE, "[" * 300 + "]" * 300, 1.5)
        records.add_children("parts", [NewJob("part")] * 3, None)
        records.wait("approved", "signal", None)
        hand.end(job_id, "suspend")
        for child, end in ((job_id + 1, hand.finish), (job_id + 2, lambda child: hand.end(child, "dead"))):
            hand.claim(child), end(child)

    step, gather, wait = api.get(f"/api/jobs/{job_id}").json()["steps"]
    assert (step["name"], step["status"], len(str(step["result"]))) == (HOSTILE, "done", 600)
    assert (gather["children"], gather["failedChildren"]) == ({"done": 1, "dead": 1, "pending": 1}, [job_id + 2])
    assert (wait["kind"], wait["status"], wait["until"]) == ("signal", "waiting", None)
    assert api.get(f"/api/jobs/{job_id + 1}").json()["parentId"] == job_id
    assert len(api.get("/api/jobs", params={"parent": job_id}).json()["jobs"]) == 3

    route, body = f"/api/jobs/{job_id}/signal", {"name": "early", "payload": {"snake_case": 1}}
    assert api.post(route, json=body, headers=bearer(READ)).status_code == 403
    assert [api.post(route, json=body).json() for _ in range(2)] == [{"stored": True}, {"stored": False}]
    assert [api.post(f"/api/jobs/{job_id + n}/signal", json=body).status_code for n in (1, 9)] == [409, 404]
    assert api.post(route, json={"name": " "}).status_code == 400

    api.post("/login", data={"token": FULL})
    page = api.get(f"/jobs/{job_id}").text
    assert all(words in page for words in ("&lt;img src=x&gt;", "1 of 3 children done, 1 dead", 'value="approved"'))
    assert "<img src=x>" not in page and "9999" not in page
    assert f'href="/jobs/{job_id}"' in api.get(f"/jobs/{job_id + 1}").text
    assert f'/jobs/{job_id + 2}"' in api.get("/jobs", params={"parent": job_id, "status": "dead"}).text
    assert api.get("/jobs", params={"parent": "x"}).status_code == 400

    form = {"csrf_token": re.search(r'name="csrf_token" value="(\w+)"', page)[1], "name": "approved"}
    assert api.post(f"/jobs/{job_id}/signal", data=form | {"payload": "{"}).status_code == 400
    api.post(f"/jobs/{job_id}/signal", data=form | {"payload": '"yes"'})
    assert api.get(f"/api/jobs/{job_id}").json()["signals"] == {"early": {"snake_case": 1}, "approved": "yes"}
    assert hand.is_due(job_id)
    assert server_db.column("select actor from tickwell.audit_log where action = 'job.signal'")[1] == "dashboard"
    assert api.post(f"/api/jobs/{job_id}/retry", json={"mode": "afresh"}).json()["steps"] == []
