from fastapi.testclient import TestClient

from tests.web.tokens import TOKENS, bearer
from tickwell.settings import load_settings
from tickwell.web.app import create_app


def test_a_filter_is_read_under_its_name_in_the_api(dsn, client):
    """Fails with a FastAPI that is older than the project allows."""
    token, wanted = TOKENS["TICKWELL_API_TOKEN"], client.enqueue("mail", idempotency_key="k").id
    client.enqueue("other")
    api = TestClient(create_app(load_settings(database_url=dsn, api_token=token)), headers=bearer(token))
    assert [job["id"] for job in api.get("/api/jobs?type=mail").raise_for_status().json()["jobs"]] == [wanted]
    assert api.get("/api/jobs?job_type=mail").status_code == 400
