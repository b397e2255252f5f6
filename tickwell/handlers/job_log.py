"""`job.log`: the process's own logger, whose lines are also kept with the attempt."""

import logging
from contextlib import suppress
from typing import Any

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.notes import line


def job_log(attempt: Attempt) -> FilteringBoundLogger:
    """It stands in front of whatever structlog is set up to do, which may be the application's choice."""
    behind = structlog.get_logger().bind()
    ours = {"job_id": attempt.job_id, "job_type": attempt.job_type, "attempt": attempt.number}
    # Only Tickwell's kind of logger is sure to tell its level.
    tells = hasattr(type(behind), "is_enabled_for")
    keeps_debug = tells and behind.is_enabled_for(logging.DEBUG)

    def keep(_logger: Any, level: str, event: EventDict) -> EventDict:
        if keeps_debug or level != "debug":
            with suppress(Exception):  # A value that cannot be shown must not fail the job.
                attempt.note(line(level, {name: value for name, value in event.items() if name not in ours}))
        return event

    level = logging.INFO if tells and not keeps_debug else logging.NOTSET
    return structlog.make_filtering_bound_logger(level)(behind, [keep], dict(ours))  # type: ignore[call-arg]
