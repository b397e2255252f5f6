"""For a Django project's tests. This needs no pytest, and no database but Django's test database."""

from tickwell.integrations.django import app, configuration
from tickwell.integrations.django.client import connected
from tickwell.worker import in_transaction

__all__ = ["run_due_jobs"]


def run_due_jobs(*, include_delayed: bool = False) -> dict[str, int]:
    """Run jobs one at a time on the test's own connection until none is due, and count the statuses that they left.

    `include_delayed` first makes due the jobs that wait for a time or a retry.
    """
    app.import_modules()
    connection = connected(configuration.postgres_connection()).connection
    return dict(in_transaction.run_due(app, connection, include_delayed))
