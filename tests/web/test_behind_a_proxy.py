import http.client

import httpx
import pytest

from tests.web.tokens import TOKENS, bearer
from tickwell.errors import InputError
from tickwell.web.root_path import check_root_path


def test_a_root_path_works_whether_the_proxy_passes_it_on_or_takes_it_off(cluster, client, let_pass):
    node, job_id = cluster.web("--root-path", "/jobs/", env=TOKENS), client.enqueue("mail").id
    client.enqueue("other")
    idle = http.client.HTTPConnection("127.0.0.1", node.port)
    idle.request("GET", "/healthz")
    idle.getresponse().read()

    token = TOKENS["TICKWELL_API_TOKEN"]
    with httpx.Client(base_url=node.url, trust_env=False, headers={"x-forwarded-proto": "https"}) as web:
        for kept in ("/jobs", ""):
            assert web.get(f"{kept}/").headers["location"] == "/jobs/login"
            cookie = web.post(f"{kept}/login", data={"token": token}).headers["set-cookie"]
            assert {"Path=/jobs", "Secure"} <= set(cookie.split("; "))
            for page in ("/jobs", f"/jobs/{job_id}"):
                text = web.get(kept + page, headers={"cookie": cookie.partition(";")[0]}).text
                assert "mail" in text and 'src="/jobs/static/dashboard.js' in text
            assert web.get(f"{kept}/static/dashboard.js").status_code == 200
            assert web.get(f"{kept}/openapi.json").json()["servers"] == [{"url": "/jobs"}]
            assert web.get(f"{kept}/api/jobs").status_code == 401
            assert (
                web.get(f"{kept}/api/jobs/?limit=1", headers=bearer(token)).headers["location"]
                == "/jobs/api/jobs?limit=1"
            )

    let_pass(5.5)  # uvicorn's own keep-alive is 5 s.
    idle.request("GET", "/healthz")
    assert idle.getresponse().status == 200
    idle.close()


@pytest.mark.parametrize("text", ["jobs", "https://example.com/jobs", "//jobs", "/a/../b", "/a?b", "/a b", "/api"])
def test_a_root_path_that_cannot_work_is_refused(text):
    with pytest.raises(InputError, match="--root-path"):
        check_root_path(text)
