"""Sentry's real SDK, with a transport that keeps what would be sent."""

import asyncio
import json
import threading
from datetime import UTC, datetime

import pytest
import sentry_sdk
from sentry_sdk.transport import Transport

from tickwell import App, Retry, Snooze
from tickwell.handlers.hooks import every_app
from tickwell.integrations import sentry
from tickwell.integrations.sentry import TickwellIntegration
from tickwell.integrations.sentry_monitors import monitor_config, monitor_slug

DSN = "http://key@127.0.0.1/1"

ISOLATED = f"""
    import json, os, time, sentry_sdk
    from sentry_sdk.transport import Transport
    from tickwell import App
    from tickwell.integrations.sentry import TickwellIntegration

    class ToFile(Transport):
        def capture_envelope(self, envelope):
            with open("events.jsonl", "a") as file:
                print(json.dumps(envelope.get_event()), file=file)

    app = App()
    sentry_sdk.init({DSN!r}, transport=ToFile, integrations=[TickwellIntegration()], auto_enabling_integrations=False)

    @app.task(isolation="process", max_attempts=1)
    def render(page: int):
        raise ValueError(page)

    app.task(name="crash", isolation="process", max_attempts=1)(lambda: os._exit(3))
    app.task(name="hang", isolation="process", max_attempts=1, timeout=0.1)(lambda: time.sleep(600))
"""


@pytest.fixture
def listen():
    sent = []

    class Kept(Transport):
        def capture_envelope(self, envelope):
            sent.extend(item.payload.json for item in envelope.items if item.type in ("event", "check_in"))

    def listen(**options):
        sentry_sdk.init(DSN, transport=Kept, integrations=[TickwellIntegration(**options)], default_integrations=False)
        TickwellIntegration.setup_once()  # The SDK does so once in a process, and the hooks are removed below.
        return sent

    yield listen
    sentry_sdk.get_client().close()
    sentry_sdk.get_global_scope().set_client(None)
    for hook in (sentry._report_attempt, sentry._flush_at_the_end):
        every_app.remove(hook)


def raised(event):
    return event["exception"]["values"][-1]


def test_each_failed_attempt_is_one_event_with_its_own_scope(listen, app, work):
    sent, both = listen(), asyncio.Barrier(2)

    @app.job(max_attempts=1)
    async def side_by_side(job):
        sentry_sdk.set_tag("mine", job.payload)
        sentry_sdk.add_breadcrumb(message=job.payload)
        await both.wait()
        raise ValueError(job.payload)

    @app.job(max_attempts=2, retry=Retry.fixed(0), queue="mail")
    def plain(job):
        raise OSError("postgresql://shop:{}@db/shop".format("hunter" + "2"))

    for name in "ab":
        side_by_side.enqueue(name)
    job_id = plain.enqueue({"card": "secret" + "-payload"}, org="acme").id
    work()

    assert len(sent) == len({event["contexts"]["trace"]["trace_id"] for event in sent}) == 4
    for event in (each for each in sent if each["transaction"] == "side_by_side"):
        crumbs = [crumb["message"] for crumb in event["breadcrumbs"]["values"]]
        assert crumbs == [event["tags"]["mine"]] == [raised(event)["value"]]
    first, second = (each for each in sent if each["transaction"] == "plain")
    assert first["tags"] == {"tickwell.job_type": "plain", "tickwell.queue": "mail", "tickwell.org": "acme"}
    assert second["contexts"]["tickwell"] == {"job_id": job_id, "attempt": 2, "max_attempts": 2}
    assert raised(first)["mechanism"]["handled"] is False
    assert raised(first)["stacktrace"]["frames"][-1]["function"] == "plain"
    assert "hunter2" not in json.dumps(sent) and "secret-payload" not in json.dumps(sent)


def test_a_timeout_is_reported_even_if_the_thread_hangs_and_a_snooze_or_success_is_not(listen, app, work):
    sent, release = listen(), threading.Event()

    def snooze():
        raise Snooze("1h")

    async def sleep():
        await asyncio.sleep(60)

    app.job(name="hung", timeout=0.05, max_attempts=1)(lambda: release.wait(60)).enqueue()
    app.job(timeout=0.05, max_attempts=1)(sleep).enqueue()
    app.job(snooze).enqueue()
    app.job(name="fine", cron="@daily")(lambda: None).enqueue()
    work()
    release.set()
    assert sorted(raised(event)["value"] for event in sent) == ["hung timed out.", "sleep timed out."]


def test_the_chosen_schedules_check_in(listen, app, work):
    sent, day = listen(monitor_schedules=["Mail:weekly"]), datetime(2026, 1, 5, 8, tzinfo=UTC)
    app.name = "shop"
    flaky = app.job(name="flaky", retry=Retry.fixed(0), timeout="90s")(lambda job: 1 / (job.attempt - 1))
    app.schedule("Mail:weekly", flaky, "0 9 * * mon", timezone="europe/berlin", jitter="1m")
    app.job(name="other", cron="0 8 * * *")(lambda: None)
    work()
    for name in ("Mail:weekly", "other"):
        app.client.schedules.backfill(name, day, day)
    work()

    check_ins = [event for event in sent if event.get("type") == "check_in"]
    assert [each["status"] for each in check_ins] == ["in_progress", "error", "in_progress", "ok"]
    ids = [each["check_in_id"] for each in check_ins]
    assert ids[0] == ids[1] != ids[2] == ids[3]
    assert {each["monitor_slug"] for each in check_ins} == {"mail-weekly"}
    assert check_ins[0]["monitor_config"] == {
        "schedule": {"type": "crontab", "value": "0 9 * * mon"},
        "timezone": "Europe/Berlin",
        "checkin_margin": 6,
        "max_runtime": 2,
    }


@pytest.mark.parametrize(
    ("cron", "timing"),
    [
        ("@every 90m", {"type": "interval", "value": 90, "unit": "minute"}),
        ("@hourly", {"type": "crontab", "value": "0 * * * *"}),
        ("@every 90s", None),
        ("*/5 * * * * *", None),
        ("0 0 LW * *", None),
    ],
)
def test_only_what_sentry_can_express_makes_a_monitor(cron, timing):
    (app := App()).schedule(f"as {cron}", "http", cron)
    assert (monitor_config(*app.schedules) or {}).get("schedule") == timing


def test_long_and_foreign_names_keep_monitors_of_their_own():
    slugs = {monitor_slug(name) for name in ("報告", "請求", "7", "x" * 60 + "a", "x" * 60 + "b")}
    assert len(slugs) == 5 and all(slug.isascii() and 1 < len(slug) <= 50 for slug in slugs)


def test_an_isolated_task_is_reported_once_even_if_its_process_is_killed(cluster, client):
    client.enqueue("render", {"page": 7})
    client.enqueue("crash")
    client.enqueue("hang")
    assert cluster.run("worker", "--burst", "--app", cluster.write_app(ISOLATED)).returncode == 0
    events = filter(None, map(json.loads, (cluster.folder / "events.jsonl").read_text().splitlines()))
    assert sorted((event["transaction"], raised(event)["value"]) for event in events) == [
        ("crash", "crash: The handler's process exited with status 3."),
        ("hang", "hang timed out."),
        ("render", "7"),
    ]
