"""Structured logs on standard error: readable on a terminal, JSON anywhere else."""

import json
import logging
import sys
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import structlog
from pydantic_core import PydanticSerializationError, to_json
from structlog.typing import EventDict, FilteringBoundLogger, Processor

from tickwell.values.redaction import redact
from tickwell.values.terminal import defuse

if TYPE_CHECKING:
    from tickwell.settings import Settings

log: FilteringBoundLogger = structlog.get_logger()
# What ends each line, once JSON logs are set up.
_json_context: str | None = None


def configure_logging(settings: "Settings", node: str | None = None) -> None:
    """Send structlog's and the standard library's records to one place, each marked with `node`."""
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    readable = sys.stderr.isatty() if settings.log_format == "auto" else settings.log_format == "console"
    global _json_context
    _json_context = None if readable else "" if node is None else f',"node":{_quoted(node)}'

    def add_context(_logger: Any, method: str, event: EventDict) -> EventDict:
        event["level"] = "error" if method == "exception" else method
        event["timestamp"] = _timestamp()
        if node is not None and not readable:
            event["node"] = node
        return event

    render: list[Processor] = [_as_json]
    if readable:
        render = [_defuse, structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            add_context,
            structlog.processors.format_exc_info,
            *render,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *names: _StandardError(),
        cache_logger_on_first_use=True,
    )
    logging.basicConfig(handlers=[_Forwarder()], level=level, force=True)
    # The pool's warnings repeat what the loops already say once.
    logging.getLogger("psycopg").setLevel(logging.ERROR)


def log_jobs(event: str, jobs: Iterable[tuple[int, str, int, float | None]]) -> None:
    """An `info` line for each job's id, type, attempt and milliseconds. There are thousands a second."""
    if _json_context is None or structlog.get_config()["processors"][-1] is not _as_json:
        for job_id, job_type, attempt, duration in jobs:
            more = {} if duration is None else {"duration_ms": round(duration, 1)}
            log.info(event, job_id=job_id, job_type=job_type, attempt=attempt, **more)
        return
    end = f',"event":"{event}","level":"info","timestamp":"{_timestamp()}"{_json_context}}}'
    lines = [
        f'{{"job_id":{job_id},"job_type":{_quoted(job_type)},"attempt":{attempt}'
        + (end if duration is None else f',"duration_ms":{duration:.1f}{end}')
        for job_id, job_type, attempt, duration in jobs
    ]
    # A pipe keeps a write whole only up to 4 KB, and child processes write to it too.
    for start in range(0, len(lines), 12):
        _StandardError().msg("\n".join(lines[start : start + 12]))


@lru_cache(maxsize=4096)
def _quoted(text: str) -> str:
    return json.dumps(redact(text), ensure_ascii=False)


def _timestamp() -> str:
    second, fraction = divmod(time.time(), 1)
    return f"{_format_second(second)}.{int(fraction * 1000):03}Z"


@lru_cache(maxsize=1)
def _format_second(second: float) -> str:
    return datetime.fromtimestamp(second, UTC).strftime("%Y-%m-%dT%H:%M:%S")


def _as_json(_logger: Any, _method: str, event: EventDict) -> str:
    fields = {name: redact(value) if isinstance(value, str) else value for name, value in event.items()}
    try:
        return to_json(fields, inf_nan_mode="null", fallback=lambda value: redact(repr(value))).decode()
    except PydanticSerializationError:
        return to_json(
            {name: value if isinstance(value, int) else _escaped(value) for name, value in fields.items()}
        ).decode()


def _escaped(value: object) -> str:
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else redact(ascii(value))


def _defuse(_logger: Any, _method: str, event: EventDict) -> EventDict:
    traceback = event.pop("traceback", None)
    for name, value in event.items():
        if isinstance(value, str):
            event[name] = defuse(redact(value))
    if traceback is not None:
        # The console prints this one below the line, as it is.
        event["exception"] = "\n".join(f"  {defuse(line)}" for line in str(traceback).splitlines())
    return event


class _StandardError:
    def msg(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
        except (OSError, ValueError):
            return  # A closed log pipe must not cost a job its outcome.

    debug = info = warning = error = critical = exception = msg


class _Forwarder(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            level = min(max(record.levelno // 10 * 10, logging.DEBUG), logging.CRITICAL)
            log.log(level, record.getMessage(), logger=record.name, exc_info=record.exc_info)
        except Exception:
            self.handleError(record)
