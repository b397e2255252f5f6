"""The SaaS example, with a mail server that lacks SMTPUTF8."""

from aiosmtpd.controller import Controller

from tests.examples.test_saas import Mailbox, app, db  # noqa: F401
from tests.harness import free_port
from tickwell.testing import run_due_jobs


def test_an_address_that_the_server_cannot_take_fails_visibly_and_can_be_retried(
    db,  # noqa: F811
    tickwell_client,
    monkeypatch,
):
    mailbox = Mailbox()

    def run_with(smtputf8):
        options = {"hostname": "127.0.0.1", "port": free_port(), "server_hostname": "localhost", "ready_timeout": 30}
        server = Controller(mailbox, enable_SMTPUTF8=smtputf8, **options)
        monkeypatch.setenv("SMTP_SERVER", f"127.0.0.1:{server.port}")
        server.start()
        try:
            return run_due_jobs(app, include_delayed=True)
        finally:
            server.stop()

    job = tickwell_client.enqueue("email_report", {"user_id": 1, "email": "jörg@example.com", "week": "2026-03-02"})
    assert run_with(smtputf8=False) == {"dead": 1}
    assert "SMTPUTF8" in tickwell_client.jobs.get(job.id).error
    tickwell_client.jobs.retry(job.id)
    run_with(smtputf8=True)
    assert (tickwell_client.jobs.get(job.id).result, len(mailbox.messages)) == ("sent", 1)
