"""The dashboard inside a Django project, in Chromium."""

import socket

from playwright.sync_api import expect, sync_playwright

from tests.harness import free_port, needs_program, wait_until

expect.set_options(timeout=30_000)

USERS = """
from django.contrib.auth.models import Permission, User
from django.core.management import call_command
call_command("migrate")
User.objects.create_user("ada", password="secret", is_staff=True).user_permissions.add(
    Permission.objects.get(codename="change_dashboard")
)
"""


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_from_the_admins_login_to_the_audit_log_on_wsgi_and_asgi(project, db):
    project.configure(ATOMIC_REQUESTS=True)
    ports = {"wsgi": free_port(), "asgi": free_port()}
    project.manage("shell", "-c", USERS)
    project.start("runserver", "--noreload", f"127.0.0.1:{ports['wsgi']}")
    project.start_python("-m", "uvicorn", "--factory", "django.core.asgi:get_asgi_application", "--port", ports["asgi"])
    chromium = needs_program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        for name, port in ports.items():
            wait_until(lambda port=port: is_listening(port), 60)
            origin, page, errors = f"http://127.0.0.1:{port}", browser.new_page(), []
            root = f"{origin}/staff/jobs/"
            page.on("pageerror", errors.append)
            page.on("response", lambda got, e=errors: "/staff/" in got.url and got.status >= 400 and e.append(got))
            page.on("dialog", lambda dialog: dialog.accept())
            page.goto(root)
            page.get_by_label("Username").fill("ada")
            page.get_by_label("Password").fill("secret")
            page.get_by_role("button", name="Log in").click()
            page.wait_for_url(root)
            page.goto(f"{origin}/admin/")
            page.get_by_role("link", name="Dashboard", exact=True).click()
            page.get_by_role("link", name="Schedules", exact=True).click()
            page.get_by_role("link", name="New schedule").click()
            page.get_by_label("Name").fill(f"{name}/é 100%")
            page.get_by_label("Job type").fill("count")
            page.get_by_label("Cron expression").fill("@every 900d")
            expect(page.locator("#explanation")).to_contain_text("Every 900 days")
            for button in ("Save", "Run now"):
                page.get_by_role("button", name=button).click()
            expect(page.get_by_text("Enqueued job")).to_be_visible()
            assert errors == [] and page.url.startswith(root)
        browser.close()
    created = db.rows("select actor, target from tickwell.audit_log where action = 'schedule.create' order by id")
    assert created == [("dashboard:ada", f"{name}/é 100%") for name in ports]
