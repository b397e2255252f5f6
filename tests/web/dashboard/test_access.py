"""Who may see and do what, and how bad requests end."""

import re
import time

import pytest

from tests.harness import free_port
from tests.web.dashboard.conftest import CRON, FULL, READ_ONLY
from tickwell.web.dashboard import failures, jobs, overview, queues, schedules
from tickwell.web.dashboard.sessions import COOKIE, LIFETIME

ROUTES = [
    (next(iter(route.methods)), route.path.format(job_id=1, action="pause"))
    for part in (overview, failures, jobs, queues, schedules)
    for route in part.router.routes
]
CHANGES = [path for method, path in ROUTES if method == "POST"]


def csrf_token(web):
    return re.search(r'name="csrf_token" value="(\w+)"', web.get("/audit").text)[1]


def test_every_route_needs_a_session_and_the_cron_secret_opens_none(visitor):
    for web in (visitor(), visitor("wrong"), visitor(CRON)):
        assert {web.request(*route).headers["location"].partition("?")[0] for route in ROUTES} == {"/login"}


def test_with_no_token_set_nobody_gets_in(visitor):
    web = visitor(api_token=None, read_token=None)
    assert "The dashboard is closed" in web.get("/login").text
    assert web.post("/login", data={"token": ""}).status_code == 401


def test_a_session_works_on_any_replica_until_it_expires_or_the_token_changes(visitor, monkeypatch):
    header = (
        visitor().post("/login", data={"token": FULL}, headers={"x-forwarded-proto": "https"}).headers["set-cookie"]
    )
    assert {"HttpOnly", "SameSite=lax", "Secure"} <= set(header.split("; ")) and FULL not in header
    cookie = {"cookie": header.partition(";")[0]}

    assert visitor().get("/", headers=cookie).status_code == 200
    assert visitor().get("/api/jobs", headers=cookie).status_code == 401
    assert visitor(api_token=FULL + "2").get("/", headers=cookie).status_code == 303
    assert (
        visitor().get("/", headers={"cookie": cookie["cookie"].replace(f"{COOKIE}=", f"{COOKIE}=9")}).status_code == 303
    )
    later = time.time() + LIFETIME + 1
    monkeypatch.setattr("tickwell.web.dashboard.sessions.time.time", lambda: later)
    assert visitor().get("/", headers=cookie).status_code == 303


def test_a_change_needs_this_sessions_csrf_token_and_the_full_role(visitor):
    full, reader = visitor(FULL), visitor(READ_ONLY)
    for path in CHANGES:
        assert full.post(path).status_code == 403
        assert full.post(path, data={"csrf_token": csrf_token(reader)}).status_code == 403
        assert (
            full.post(path, data={"csrf_token": csrf_token(full)}, headers={"sec-fetch-site": "cross-site"}).status_code
            == 403
        )
        assert reader.post(path, data={"csrf_token": csrf_token(reader)}).status_code == 403


def test_the_read_only_token_sees_failures_and_no_buttons(visitor, incident):
    page = visitor(READ_ONLY).get("/failures")
    assert "UPSTREAM_5XX" in page.text and "Retry all" not in page.text
    assert page.headers["content-security-policy"].startswith("default-src 'none'; script-src 'self'; style-src 'self'")


@pytest.mark.parametrize("destination", ["//example.com", "/\\example.com", "https://example.com", "/\t/example.com"])
def test_signing_in_leads_to_no_other_site(visitor, destination):
    assert visitor().post("/login", data={"token": FULL, "next": destination}).headers["location"] == "/"


def test_bad_input_gets_a_page_that_says_why(visitor):
    web = visitor(FULL)
    for address, status, words in [
        ("/jobs/404", 404, "There is no job 404"),
        (f"/jobs/{10**30}", 400, "whole number"),
        ("/jobs/x", 400, "valid integer"),
        ("/jobs?org=%00", 400, "NUL"),
        ("/jobs?within=soon", 400, "is not a duration"),
        ("/schedule?name=missing", 404, "no schedule named missing"),
    ]:
        page = web.get(address)
        assert (page.status_code, words in page.text, page.text.startswith("<!doctype")) == (status, True, True), (
            address
        )
    for path in CHANGES:
        assert 400 <= web.post(path, data={"csrf_token": csrf_token(web)}).status_code < 500, path


def test_an_outage_gets_a_page_too(visitor):
    page = visitor(FULL, database_url=f"postgresql://127.0.0.1:{free_port()}/gone").get("/")
    assert page.status_code == 503 and "The database is away" in page.text


def test_stuck_and_waiting_jobs_are_shown_with_their_reason(visitor, db):
    db.execute("""
        insert into tickwell.job_queue (job_type, status, locked_by, locked_until, started_at, held_for,
            wait_reason) values
            ('hung', 'running', 'gone:1:a', now() - interval '1 minute', now(), null, null),
            ('export', 'pending', null, null, null, 'customer=7', null),
            ('sms', 'pending', null, null, null, null, 'Held back by its rate limit.');
        insert into tickwell.unhandled_job_types values ('brand_new', 'default', now())
    """)
    web = visitor(FULL)
    page = web.get("/failures").text
    for words in ("lease expired", "Concurrency limit for customer=7", "Held back by its rate limit.", "brand_new"):
        assert words in page
    for words in ("No scheduler leads", "No worker is up", "Stuck jobs: 1", "brand_new has no handler"):
        assert words in web.get("/").text
