"""The mounted dashboard in Chromium, on a real server that also runs the jobs."""

import socket
import threading
from contextlib import asynccontextmanager

import pytest
import uvicorn
from fastapi import FastAPI
from playwright.sync_api import expect, sync_playwright

from tests.harness import needs_program, wait_until
from tests.web.dashboard.conftest import FULL
from tickwell.integrations.asgi import Visitor, dashboard, running

expect.set_options(timeout=30_000)


@pytest.fixture
def origin(app, monkeypatch):
    async def lifespan(_):
        async with running(app):
            yield

    monkeypatch.setenv("TICKWELL_API_TOKEN", FULL)
    app.job(name="greet")(lambda: "hello")
    host = FastAPI(lifespan=asynccontextmanager(lifespan))
    host.mount("/jobs", dashboard(app))
    host.mount("/staff/queue", dashboard(app, authorize=lambda request: Visitor("ada", may_change=True)))
    server = uvicorn.Server(uvicorn.Config(host, log_config=None, ws="none", loop="asyncio"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            wait_until(lambda: server.started)
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


def test_signing_in_editing_and_refreshing_all_stay_under_the_mount(origin, client, db):
    chromium = needs_program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        for root, entrance in (("/jobs", f"/login#token={FULL}"), ("/staff/queue", "")):
            page, errors, asked = browser.new_page(), [], []
            page.on("pageerror", errors.append)
            page.on("response", lambda answer, errors=errors: answer.status >= 400 and errors.append(answer))
            page.on("request", lambda request, asked=asked: asked.append(request.url))
            page.on("dialog", lambda dialog: dialog.accept())
            page.clock.install()
            page.goto(origin + root + entrance)
            page.wait_for_url(f"{origin}{root}/")
            page.get_by_role("link", name="Schedules", exact=True).click()
            page.get_by_role("link", name="New schedule").click()
            page.get_by_label("Name").fill(root)
            page.get_by_label("Job type").fill("greet")
            page.get_by_label("Cron expression").fill("@every 900d")
            expect(page.locator("#explanation")).to_contain_text("Every 900 days")
            for button in ("Save", "Run now"):
                page.get_by_role("button", name=button).click()
            expect(page.get_by_text("Enqueued job")).to_be_visible()
            wait_until(lambda root=root: client.jobs.count(schedule=root, status="done"))

            page.mouse.move(0, 0)
            client.schedules.pause(root)
            page.clock.fast_forward(5000)
            expect(page.get_by_role("button", name="Resume")).to_be_visible()
            assert errors == []
            assert [url for url in asked if not url.startswith((origin + root, "data:"))] == []
            assert {cookie["path"] for cookie in page.context.cookies()} == {root}
        browser.close()
    actors = db.column("select actor from tickwell.audit_log where action = 'schedule.create' order by id")
    assert actors == ["dashboard", "dashboard:ada"]
