"""An enqueue's options, over HTTP and on the job's page."""

from tests.web.tokens import FULL


def test_options_go_in_and_come_back(api):
    options = {"timeout": 90, "debounce": 60, "maxWait": 300, "meta": {"request_id": "<r1>"}}
    body = {"type": "t", "idempotencyKey": "k", "expires": "2040-01-01T00:00:00Z", **options}
    job_id = api.post("/api/jobs/enqueue", json=body).json()["id"]
    job = api.get(f"/api/jobs/{job_id}").json()
    assert ({name: job[name] for name in options}, job["expiresAt"]) == (options, "2040-01-01T00:00:00Z")
    api.post("/login", data={"token": FULL})
    page = api.get(f"/jobs/{job_id}").text
    assert all(words in page for words in ("Expires", "Max wait", "&lt;r1&gt;"))

    assert api.post("/api/jobs/enqueue", json={"type": "t", "expires": "1h"}).status_code == 201
    for expires in ("2040-01-01T00:00", "soon"):
        refusal = api.post("/api/jobs/enqueue", json={"type": "t", "expires": expires})
        assert (refusal.status_code, "expires" in refusal.json()["message"]) == (400, True)
