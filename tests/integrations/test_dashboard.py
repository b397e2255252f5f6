"""The dashboard mounted in another application."""

import html
import re

import pytest
from fastapi import FastAPI, HTTPException
from fastapi.responses import RedirectResponse
from fastapi.testclient import TestClient

from tests.web.dashboard.conftest import FULL, HOSTILE, incident  # noqa: F401
from tickwell.integrations.asgi import Visitor, dashboard


@pytest.fixture
def mount(app, monkeypatch):
    monkeypatch.setenv("TICKWELL_API_TOKEN", FULL)

    def mount(path="/jobs", authorize=None, **options):
        host = FastAPI(**options)
        host.mount(path, dashboard(app, authorize=authorize))
        return TestClient(host, follow_redirects=False)

    return mount


def by_header(request):
    match request.headers.get("user"):
        case None:
            return RedirectResponse(f"/accounts/login?next={request.url.path}")
        case "stranger":
            return False
        case "basic":
            raise HTTPException(401, headers={"WWW-Authenticate": "Basic"})
        case "careless":
            return object()
        case name:
            return Visitor(name, may_change=name == "ada")


def csrf_token(web):
    return re.search(r'name="csrf_token" value="(\w+)"', web.get("/jobs/audit").text)[1]


@pytest.mark.usefixtures("incident")
def test_every_address_on_every_page_stays_under_the_mount_and_leads_somewhere(mount):
    web, root = mount("/ops/büro"), "/ops/b%C3%BCro"
    assert web.get(f"{root}/audit").headers["location"] == f"{root}/login?next=%2Faudit"
    signed_in = web.post(f"{root}/login", data={"token": FULL, "next": "/audit"})
    assert signed_in.headers["location"] == f"{root}/audit" and f"Path={root};" in signed_in.headers["set-cookie"]

    seen, ahead = set(), {f"{root}/", f"{root}/login", f"{root}/jobs/999999"}
    while ahead:
        seen.add(address := ahead.pop())
        page = web.get(address)
        assert page.status_code == (404 if address.endswith("999999") else 200), address
        for kind, target in re.findall(r' (href|src|action)="([^"#][^"]*)"', page.text):
            assert target.startswith(f"{root}/") and target.count(root) == 1, (address, target)
            if kind != "action":
                ahead |= {html.unescape(target)} - seen
    assert len(seen) > 20
    assert (
        f"Path={root};"
        in web.post(
            f"{root}/logout", data={"csrf_token": re.search(r'csrf_token" value="(\w+)', web.get(f"{root}/").text)[1]}
        ).headers["set-cookie"]
    )


@pytest.mark.parametrize("authorize", [None, lambda request: True])
@pytest.mark.parametrize("path", ["", "/jobs", "/api"])
def test_the_api_needs_its_token_under_any_mount(mount, path, authorize):
    web = mount(path, authorize)
    for route in ("/api/jobs", "/metrics"):
        assert web.get(path + route).status_code == 401
        assert web.get(path + route, headers={"Authorization": f"Bearer {FULL}"}).status_code == 200
    assert web.get(f"{path}/api/cron/run", headers={"Authorization": f"Bearer {FULL}"}).status_code == 401


@pytest.mark.filterwarnings("ignore:The `root_path` parameter")
def test_a_host_that_is_itself_behind_a_prefix(mount):
    web = mount(root_path="/shop")
    assert web.get("/jobs/").headers["location"] == "/shop/jobs/login"
    assert web.get("/jobs/api/jobs").status_code == 401


def test_authorize_says_who_it_is_and_whether_they_may_change_things(mount, db):
    async def authorize(request):
        return by_header(request)

    web = mount(authorize=authorize)
    web.headers["user"] = "bob"
    form = {"queue": "mail", "csrf_token": csrf_token(web), "back": "/audit"}
    page = web.get("/jobs/schedules").text
    assert "bob" in page and "New schedule" not in page and "Sign out" not in page
    assert web.post("/jobs/queues/pause", data=form).status_code == 403

    web.headers["user"] = "ada"
    assert web.post("/jobs/queues/pause", data=form | {"csrf_token": ""}).status_code == 403
    assert web.post("/jobs/queues/pause", data=form, headers={"sec-fetch-site": "same-site"}).status_code == 403
    assert web.post("/jobs/queues/pause", data=form).headers["location"] == "/jobs/audit"
    web.cookies.clear()
    assert web.post("/jobs/queues/resume", data=form).status_code == 403
    assert db.column("select actor from tickwell.audit_log") == ["dashboard:ada"]


def test_authorize_refuses_in_its_own_way_and_a_token_opens_no_page_then(mount):
    web = mount(authorize=by_header)
    assert web.get("/jobs/audit").headers["location"] == "/accounts/login?next=/jobs/audit"
    assert web.post("/jobs/login", data={"token": FULL}, headers={"user": "stranger"}).status_code == 403
    assert web.get("/jobs/", headers={"user": "basic"}).headers["www-authenticate"] == "Basic"
    with pytest.raises(TypeError, match="Return a Visitor"):
        web.get("/jobs/", headers={"user": "careless"})
    assert html.escape("<img") in web.get("/jobs/", headers={"user": HOSTILE}).text


def test_the_cookie_of_another_dashboard_on_the_host_does_not_sign_one_out(mount):
    web = mount()
    ours = web.post("/jobs/login", data={"token": FULL}).headers["set-cookie"].partition(";")[0]
    assert web.get("/jobs/audit", headers={"cookie": f"{ours}; tickwell_session=1.other.one"}).status_code == 200
