"""Cron for a cluster, and the job queue under it, on PostgreSQL.

The names below, and `tickwell.testing`, are the Python interface. Everything else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tickwell.errors import (
    AttemptLost,
    DatabaseUnavailable,
    EnqueueError,
    InputError,
    JobFailure,
    JobNotDone,
    NotFoundError,
    PermanentFailure,
    Snooze,
    TickwellError,
)

if TYPE_CHECKING:
    from tickwell.app import App
    from tickwell.client import AsyncClient, Client
    from tickwell.cron import Cron
    from tickwell.job import Job
    from tickwell.limits import Limit
    from tickwell.new_job import NewJob
    from tickwell.retry import Retry

__version__ = "0.1.0"

__all__ = [
    "App",
    "AsyncClient",
    "AttemptLost",
    "Client",
    "Cron",
    "DatabaseUnavailable",
    "EnqueueError",
    "InputError",
    "Job",
    "JobFailure",
    "JobNotDone",
    "Limit",
    "NewJob",
    "NotFoundError",
    "PermanentFailure",
    "Retry",
    "Snooze",
    "TickwellError",
]

# Loaded on first use, so that `tickwell --help` does not pay for psycopg and pydantic.
_MODULE_OF = {
    "App": "app",
    "AsyncClient": "client",
    "Client": "client",
    "Cron": "cron",
    "Job": "job",
    "Limit": "limits",
    "NewJob": "new_job",
    "Retry": "retry",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'tickwell' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"tickwell.{_MODULE_OF[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__
