"""Clearing the demo's schedules out of a database that goes on to other uses."""

from tickwell.storage.connection import connect


def remove_app(dsn: str, app: str, job_types: list[str]) -> None:
    """Delete an app's schedules and its unfinished jobs, which no worker would run."""
    with connect(dsn) as connection:
        if connection.execute("delete from tickwell.schedules where app = %s", (app,)).rowcount:
            connection.execute(
                "delete from tickwell.job_queue where job_type = any (%s) and finished_at is null", (job_types,)
            )
