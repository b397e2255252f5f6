import pytest

from tickwell import JobFailure, Retry

FULL, READ_ONLY, CRON = "full-token-0123456789", "read-token-0123456789", "cron-secret-0123456789"
TOKENS = {"TICKWELL_API_TOKEN": FULL, "TICKWELL_READ_TOKEN": READ_ONLY, "CRON_SECRET": CRON}
HOSTILE = "<img src=x onerror=alert(1)>\"'/../?&{{7*7}}"


@pytest.fixture
def incident(app, work):
    """Two dead jobs of one kind and one of another, with hostile text wherever a user can put it."""

    def fail(job):
        raise JobFailure(f"refused {HOSTILE}", code="UPSTREAM_5XX")

    for name in ("charge", HOSTILE):
        app.job(name=name, max_attempts=2, retry=Retry.fixed(0))(fail)
    client = app.client
    client.schedules.create(HOSTILE, HOSTILE, "@daily", payload={HOSTILE: HOSTILE}, org=HOSTILE, queue=HOSTILE)
    ids = [client.enqueue("charge", org=org).id for org in ("acme", "globex")] + [client.schedules.trigger(HOSTILE)]
    work()
    client.queues.pause(HOSTILE)
    return ids
