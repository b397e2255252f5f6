"""The dashboard in Chromium."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness import needs_program
from tests.web.dashboard.conftest import FULL, HOSTILE, TOKENS
from tickwell.web.dashboard.rendering import link

expect.set_options(timeout=30_000)


@pytest.fixture
def page(cluster, incident):
    """A page that signed in by a link. Any error of a script or of the content policy fails the test."""
    chromium = needs_program("chromium", "chromium-browser", "google-chrome")
    web, errors = cluster.web(env=TOKENS), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        page = browser.new_page(base_url=web.url)
        page.on("pageerror", lambda error: errors.append(error))
        page.on(
            "console", lambda line: line.type == "error" and "status of 400" not in line.text and errors.append(line)
        )
        page.on("dialog", lambda dialog: dialog.accept() if dialog.type == "confirm" else errors.append(dialog))
        page.on("request", lambda request: request.url.startswith((web.url, "data:")) or errors.append(request))
        page.goto(f"/login#token={FULL}")
        page.wait_for_url(f"{web.url}/")
        yield page
        browser.close()
    assert errors == []


def test_from_the_overview_to_the_cause_and_the_fix_by_keyboard(page, client, incident):
    page.get_by_role("link", name="charge: 2 dead").press("Enter")
    row = page.get_by_role("row").filter(has_text="charge")
    for words in ("UPSTREAM_5XX", "refused", "acme", "globex"):
        expect(row).to_contain_text(words)
    row.get_by_role("button", name="Retry all").press("Enter")
    expect(page.get_by_text("Jobs put back in line: 2.")).to_be_visible()
    assert [client.jobs.get(job_id).status for job_id in incident] == ["pending", "pending", "dead"]

    page.goto(f"/jobs/{incident[0]}")
    expect(page.get_by_text("Traceback").first).to_be_visible()
    page.get_by_role("button", name="Cancel").press("Enter")
    expect(page.locator("h1")).to_contain_text("cancelled")


def test_users_text_stays_text_and_every_page_fits_a_phone(page, incident):
    page.set_viewport_size({"width": 360, "height": 700})
    for address in (
        "/",
        "/failures",
        link("/jobs", org=HOSTILE),
        f"/jobs/{incident[2]}",
        "/queues",
        link("/queues", queue=HOSTILE, job_type=HOSTILE),
        "/schedules",
        link("/schedule", name=HOSTILE),
        "/audit",
    ):
        assert page.goto(address).status == 200
        expect(page.locator("main")).to_contain_text(HOSTILE)
        assert page.locator("main img").count() == 0
        assert page.evaluate("() => document.documentElement.scrollWidth") <= 360, address


def test_a_refresh_keeps_focus_open_sections_and_typed_text(page, client, incident):
    page.clock.install()
    page.goto(f"/jobs/{incident[0]}")
    earlier = page.locator("#attempt-1")
    earlier.locator("summary").press("Enter")
    client.jobs.retry(incident[0])
    page.clock.fast_forward(5000)
    expect(page.locator("h1")).to_contain_text("pending")
    expect(earlier).to_have_attribute("open", "")
    expect(earlier.locator("summary")).to_be_focused()

    page.goto("/jobs")
    page.get_by_label("Owner").fill("half typ")
    client.enqueue("newcomer")
    page.clock.fast_forward(5000)
    expect(page.get_by_text("newcomer")).to_be_visible()
    expect(page.get_by_label("Owner")).to_have_value("half typ")


def test_the_editor_explains_as_you_type_and_a_schedule_can_be_run_from_its_page(page, client):
    page.goto("/schedules/new")
    page.get_by_label("Name").fill("report")
    page.get_by_label("Job type").fill("charge")
    page.get_by_label("Cron expression").fill("0 0 31 2 *")
    expect(page.locator("#explanation")).to_contain_text("never fires")
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_role("alert")).to_contain_text("never fires")
    page.get_by_label("Cron expression").fill("30 6 * * *")
    page.get_by_label("Time zone").fill("Asia/Tokyo")
    expect(page.locator("#explanation")).to_contain_text("06:30:00 JST")
    page.get_by_role("button", name="Save").click()

    page.get_by_label("From (UTC)").fill("2026-01-01T00:00")
    page.get_by_label("To (UTC)").fill("2026-01-04T00:00")
    for button in ("Count the ticks", "Enqueue 3", "Run now", "Pause"):
        page.get_by_role("button", name=button).click()
    expect(page.get_by_text("Paused report.")).to_be_visible()
    expect(page.locator(".strip .tick")).to_have_count(4)
    saved = client.schedules.get("report")
    assert (saved.cron, saved.timezone, saved.paused) == ("30 6 * * *", "Asia/Tokyo", True)
