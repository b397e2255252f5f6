"""The background work of a small SaaS product."""

import csv
import io
import os
import smtplib
from datetime import UTC, date, datetime, time, timedelta
from email.message import EmailMessage
from typing import Any, Literal

import psycopg
from psycopg import sql
from pydantic import BaseModel

from tickwell import App, Job, NewJob, PermanentFailure, current_job

app = App("saas")

EXPIRE_TRIALS = """
    with expired as (
        update users set plan = 'free' where plan = 'trial' and trial_ends_at <= %s returning id
    )
    insert into plan_changes (user_id, new_plan, reason) select id, 'free', 'trial ended' from expired
"""

WEEKLY_USAGE = """
    select feature, count(*) from usage
    where user_id = %s and used_at >= %s and used_at < %s
    group by feature order by feature
"""


@app.job(cron="@hourly", overlap="skip")
def expire_trials(job: Job) -> dict[str, int]:
    """The plans and their audit rows change together, exactly once."""
    with job.transaction() as conn:
        return {"expired": conn.execute(EXPIRE_TRIALS, (job.scheduled_for,)).rowcount}


class Report(BaseModel):
    user_id: int
    email: str
    week: date


@app.job(cron="0 6 * * mon", catch_up="all")
def plan_weekly_reports(job: Job) -> None:
    """One job for each user, so that one bad address holds up nobody else."""
    today = (job.scheduled_for or datetime.now(UTC)).date()
    week = today - timedelta(days=today.weekday() + 7)
    with job.transaction() as conn:
        users = conn.execute("select id, email from users").fetchall()
        reports = [NewJob("email_report", Report(user_id=user_id, email=email, week=week)) for user_id, email in users]
        app.client.enqueue_many(reports, connection=conn)


@app.job(timeout=60, concurrency=5)
def email_report(job: Job[Report]) -> str:
    report = job.payload
    message = EmailMessage()
    message["From"], message["To"] = "reports@example.com", report.email
    message["Subject"] = f"Your week of {report.week}"
    message.set_content("Your usage is attached.")
    message.add_attachment(usage_as_csv(report), subtype="csv", filename=f"usage-{report.week}.csv")

    # Connect before claiming the key: if the mail server is down, the retry must still send.
    with smtplib.SMTP(os.environ.get("SMTP_SERVER", "localhost:1025"), timeout=20) as server:
        server.ehlo_or_helo_if_needed()
        key = f"report:{report.user_id}:{report.week}"
        if not job.once(key):
            return "already sent"
        try:
            server.send_message(message)
        except smtplib.SMTPNotSupportedError as error:
            job.release_once(key)  # The address needs SMTPUTF8, which the server lacks, so nothing was sent.
            raise PermanentFailure(f"Cannot mail {report.email}: {error}") from error
        except (smtplib.SMTPResponseException, smtplib.SMTPRecipientsRefused):
            job.release_once(key)  # The server said no, so nothing was sent.
            raise
    return "sent"


def usage_as_csv(report: Report) -> str:
    start = datetime.combine(report.week, time(), UTC)
    with psycopg.connect(os.environ["DATABASE_URL"]) as conn:
        rows = conn.execute(WEEKLY_USAGE, (report.user_id, start, start + timedelta(weeks=1))).fetchall()
    text = io.StringIO()
    csv.writer(text).writerows([("feature", "uses"), *rows])
    return text.getvalue()


@app.job(cron="30 3 * * *", timezone="Europe/Berlin")
async def clean_up(job: Job) -> dict[str, int]:
    async with job.transaction() as conn:
        deleted = await conn.execute("delete from sessions where expires_at < now()")
        return {"sessions": deleted.rowcount}


@app.task
def close_account(user_id: int, grace: str = "14d") -> str:
    """A workflow. The user may change their mind for two weeks, with the signal `keep`."""
    job = current_job()
    plan = job.atomic_step("suspend", change_plan, user_id, "closing", "asked to close")
    try:
        job.wait_for("keep", timeout=grace)
    except TimeoutError:
        erased = job.gather("erase", [erase.new_job(table, user_id) for table in ("usage", "sessions")])
        job.atomic_step("close", change_plan, user_id, "closed", f"{sum(erased)} rows erased")
        return "closed"
    job.atomic_step("restore", change_plan, user_id, plan, "changed their mind")
    return "kept"


def change_plan(conn: psycopg.Connection[Any], user_id: int, plan: str, reason: str) -> str:
    """Returns the plan that the user had."""
    user = conn.execute("select plan from users where id = %s for update", (user_id,)).fetchone()
    if user is None:
        raise PermanentFailure(f"There is no user {user_id}.", code="NOT_FOUND")
    conn.execute("update users set plan = %s where id = %s", (plan, user_id))
    conn.execute("insert into plan_changes (user_id, new_plan, reason) values (%s, %s, %s)", (user_id, plan, reason))
    return str(user[0])


@app.task
def erase(table: Literal["usage", "sessions"], user_id: int) -> int:
    with current_job().transaction() as conn:
        query = sql.SQL("delete from {} where user_id = %s").format(sql.Identifier(table))
        return conn.execute(query, (user_id,)).rowcount
