"""Job types that every worker can run without any Python of the user's."""

from typing import Any

from tickwell.job_type import JobType
from tickwell.settings import Settings


def builtin_job_types(settings: Settings, *, allow_command: bool, allow_sql: bool) -> dict[str, JobType[Any]]:
    return {}
