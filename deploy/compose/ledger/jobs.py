"""The handlers of deploy/compose/check. Each writes down that it ran."""

import time

import psutil  # Not in Tickwell's image, so this shows that requirements.txt was installed.

from tickwell import App, Job

app = App("ledger")


def record(job: Job) -> None:
    with job.transaction() as connection:
        connection.execute(
            "insert into ledger (tick, number, worker_memory) values (%s, %s, %s)",
            (job.scheduled_for, job.payload.get("number"), psutil.Process().memory_info().rss),
        )
        time.sleep(0.5)  # Long enough for faults to strike between the write and its commit.


app.job(record, name="ledger.tick", cron="* * * * * *", catch_up="all", max_attempts=20)
app.job(record, name="ledger.job", max_attempts=20)
