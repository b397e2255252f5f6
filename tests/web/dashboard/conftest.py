import pytest
from fastapi.testclient import TestClient

from tickwell import JobFailure, Retry
from tickwell.settings import load_settings
from tickwell.web.app import create_app

FULL, READ_ONLY, CRON = "full-token-0123456789", "read-token-0123456789", "cron-secret-0123456789"
TOKENS = {"TICKWELL_API_TOKEN": FULL, "TICKWELL_READ_TOKEN": READ_ONLY, "CRON_SECRET": CRON}
HOSTILE = "<img src=x onerror=alert(1)>\"'/../?&{{7*7}}"


@pytest.fixture
def incident(app, work):
    """Two dead jobs of one kind and one of another, with hostile text wherever a user can put it."""

    def fail(job):
        job.progress(1, 2, HOSTILE)
        job.log.warning(HOSTILE)
        raise JobFailure(f"refused {HOSTILE}", code="UPSTREAM_5XX")

    for name in ("charge", HOSTILE):
        app.job(name=name, max_attempts=2, retry=Retry.fixed(0))(fail)
    client = app.client
    client.schedules.create(HOSTILE, HOSTILE, "@daily", payload={HOSTILE: HOSTILE}, org=HOSTILE, queue=HOSTILE)
    ids = [client.enqueue("charge", org=org).id for org in ("acme", "globex")] + [client.schedules.trigger(HOSTILE)]
    work()
    client.queues.pause(HOSTILE)
    return ids


@pytest.fixture
def visitor(dsn):
    def connect(token=None, **settings):
        tokens = {"api_token": FULL, "read_token": READ_ONLY, "cron_secret": CRON}
        web = TestClient(
            create_app(load_settings(**{"database_url": dsn, **tokens, **settings})), follow_redirects=False
        )
        if token:
            web.post("/login", data={"token": token})
        return web

    return connect
