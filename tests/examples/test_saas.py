import runpy
from datetime import UTC, datetime
from email import message_from_bytes, policy
from pathlib import Path

import pytest
from aiosmtpd.controller import Controller

from tests.harness import Db, free_port
from tickwell.testing import call_handler, run_due_jobs

EXAMPLE = Path(__file__).parents[2] / "examples" / "saas"
MONDAY = datetime(2026, 3, 9, 6, tzinfo=UTC)
saas = runpy.run_path(str(EXAMPLE / "saas_jobs.py"))
app = saas["app"]


@pytest.fixture
def db(tickwell_dsn):
    with Db(tickwell_dsn) as db:
        db.execute((EXAMPLE / "schema.sql").read_text())
        db.execute(
            "insert into users (email, trial_ends_at) values ('a@example.com', '2026-03-01Z'), ('b@example.com', "
            "'2026-04-01Z')"
        )
        yield db


class Mailbox:
    def __init__(self):
        self.messages = []
        self.busy = False

    async def handle_DATA(self, server, session, envelope):
        if self.busy:
            return "451 Try again later"
        self.messages.append(message_from_bytes(envelope.content, policy=policy.default))
        return "250 OK"


@pytest.fixture
def mailbox(monkeypatch):
    server = Controller(
        Mailbox(), hostname="127.0.0.1", port=free_port(), server_hostname="localhost", ready_timeout=30
    )
    monkeypatch.setenv("SMTP_SERVER", f"127.0.0.1:{server.port}")
    server.start()
    yield server.handler
    server.stop()


def test_trials_expire_with_an_audit_row_or_not_at_all(db):
    db.execute("alter table plan_changes add constraint broken check (false)")
    with pytest.raises(Exception, match="broken"):
        call_handler(saas["expire_trials"], scheduled_for=MONDAY)
    assert db.column("select distinct plan from users") == ["trial"]

    db.execute("alter table plan_changes drop constraint broken")
    assert [call_handler(saas["expire_trials"], scheduled_for=MONDAY)["expired"] for _ in range(2)] == [1, 0]
    assert db.rows("select email, plan, reason from users join plan_changes on user_id = id") == [
        ("a@example.com", "free", "trial ended")
    ]


def test_each_user_gets_one_report_a_week_through_failures_and_repeats(db, mailbox):
    db.execute(
        "insert into usage values (1, 'export', '2026-03-02Z'), (1, 'export', '2026-03-08Z'), (1, 'export', "
        "'2026-03-09Z')"
    )
    mailbox.busy = True
    call_handler(saas["plan_weekly_reports"], scheduled_for=MONDAY)
    assert "done" not in run_due_jobs(app)

    mailbox.busy = False
    call_handler(saas["plan_weekly_reports"], scheduled_for=MONDAY)
    assert run_due_jobs(app, include_delayed=True) == {"done": 4}
    reports = {message["To"]: next(message.iter_attachments()).get_content().split() for message in mailbox.messages}
    assert (len(mailbox.messages), reports) == (
        2,
        {"a@example.com": ["feature,uses", "export,2"], "b@example.com": ["feature,uses"]},
    )


def test_the_nightly_clean_up_runs_from_its_schedule(db, tickwell_client):
    db.execute("insert into sessions values (1, now() - interval '1 day'), (1, now() + interval '1 day')")
    run_due_jobs(app)
    job_id = tickwell_client.schedules.trigger("clean_up")
    run_due_jobs(app)
    assert tickwell_client.wait(job_id, timeout=30) == {"sessions": 1}


def test_an_account_closes_after_its_grace_unless_the_user_keeps_it(db, tickwell_client):
    db.execute("insert into usage values (1, 'export', now()), (2, 'export', now()), (2, 'import', now())")
    kept, closed = (saas["close_account"].enqueue(user_id).id for user_id in (1, 2))
    run_due_jobs(app)
    assert db.column("select distinct plan from users") == ["closing"]
    tickwell_client.jobs.signal(kept, "keep")
    run_due_jobs(app, include_delayed=True)

    assert [tickwell_client.wait(job_id, timeout=0) for job_id in (kept, closed)] == ["kept", "closed"]
    assert db.rows("select user_id, new_plan, reason from plan_changes order by user_id, changed_at") == [
        (1, "closing", "asked to close"),
        (1, "trial", "changed their mind"),
        (2, "closing", "asked to close"),
        (2, "closed", "2 rows erased"),
    ]
    assert db.column("select user_id from usage") == [1]
