"""How an attempt ended, in a form that PostgreSQL is sure to accept, whatever the handler produced."""

import json
import math
import socket
import traceback
from dataclasses import dataclass
from typing import Any, Literal

from pydantic_core import to_json

from tickwell.errors import DatabaseUnavailable
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.failures import JobFailure, PermanentFailure, Snooze, Suspended
from tickwell.handlers.job_type import JobType
from tickwell.values.durations import format_duration, to_seconds
from tickwell.values.payloads import ESCAPED_NUL, MAX_BYTES, UNSTORABLE
from tickwell.values.redaction import redact

_FATAL_CODES = frozenset({"PERMANENT_FAILURE", "PAYLOAD_INVALID", "AUTHENTICATION_FAILED", "NOT_FOUND"})
_CALLING_MODULES = (
    "contextlib",
    "tickwell.handlers.hooks",
    "tickwell.handlers.job_type",
    "tickwell.handlers.task",
    "tickwell.worker.event_loops",
    "tickwell.worker.invocation",
    "tickwell.worker.services",
)
_LONGEST_MESSAGE = 2_000
_LONGEST_TRACEBACK = 8_000
_DEEPEST_RESULT = 100

TIMEOUT = "TIMEOUT"
SHUTDOWN = "WORKER_SHUTDOWN"
LEASE_LOST = "LEASE_LOST"
REPLACED = "REPLACED"


@dataclass(slots=True)
class Outcome:
    # A release puts the job back without spending the attempt. So does "unstarted", which also keeps its deadline,
    # and "suspend", which leaves it to the job's records to say for how long.
    verdict: Literal["done", "retry", "dead", "release", "unstarted", "suspend"]
    result: str | None = None
    code: str | None = None
    message: str | None = None
    traceback: str | None = None
    delay: float | None = None
    stopped: bool = False
    # It died of SIGTERM, which may have been sent to the whole service.
    terminated: bool = False


SUCCESS = Outcome("done")


class Terminated(JobFailure):
    """A handler's own process was ended by SIGTERM."""


def succeeded(value: Any) -> Outcome:
    return SUCCESS if value is None else Outcome("done", result=_result_json(value))


def failed(error: BaseException, attempt: Attempt, job_type: JobType[Any]) -> Outcome:
    # A TaskGroup wraps what its one failing task raised.
    cause = error
    while isinstance(cause, BaseExceptionGroup) and (len(cause.exceptions) == 1 or cause.split(Suspended)[1] is None):
        cause = cause.exceptions[0]
    if isinstance(cause, Suspended):
        return Outcome("suspend", message=clean(cause.reason, _LONGEST_MESSAGE))
    if isinstance(cause, Snooze):
        return Outcome(
            "release",
            message=clean(_text_of(cause.reason), _LONGEST_MESSAGE),
            delay=_seconds_or(cause.delay, attempt, job_type),
        )

    code = clean(_text_of(_code_of(cause)), 100)
    message = _text_of(cause)
    if not isinstance(cause, JobFailure) or not message:
        message = f"{type(cause).__name__}: {message}".removesuffix(": ")
    fatal = isinstance(cause, PermanentFailure) or code in _FATAL_CODES
    if job_type.retry_on is not None and code == "HANDLER_ERROR" and not isinstance(cause, JobFailure):
        fatal = not isinstance(cause, job_type.retry_on)
    asked = getattr(cause, "retry_after", None) if isinstance(cause, JobFailure) else None
    return Outcome(
        "dead" if fatal else "retry",
        code=code,
        message=clean(message, _LONGEST_MESSAGE),
        traceback=_traceback_of(error),
        delay=_seconds_or(asked, attempt, job_type),
        terminated=isinstance(cause, Terminated),
    )


def _seconds_or(asked: Any, attempt: Attempt, job_type: JobType[Any]) -> float:
    """An attribute can be given anything after the exception was made."""
    try:
        return to_seconds(asked)
    except ValueError:
        return job_type.retry.delay_after(attempt.number)


def stopped(attempt: Attempt, job_type: JobType[Any], where: str | None = None) -> Outcome:
    """The outcome of an attempt that was told to stop. What its handler did afterwards does not count."""
    outcome = Outcome("dead", code=attempt.stop_code, traceback=where, stopped=True)
    if attempt.stop_code == TIMEOUT:
        outcome.verdict, outcome.delay = "retry", job_type.retry.delay_after(attempt.number)
        outcome.message = f"Timed out after {format_duration(job_type.timeout_of(attempt) or 0)}."
    elif attempt.stop_code == SHUTDOWN and not job_type.repeatable:
        outcome.verdict, outcome.message = "retry", "Cut short by a worker that was shutting down."
    elif attempt.stop_code == SHUTDOWN:
        outcome.verdict, outcome.message = "release", "Handed back by a worker that was shutting down."
    elif attempt.stop_code == LEASE_LOST:
        outcome.verdict, outcome.message = "retry", "The worker lost its lease."
    elif attempt.stop_code == REPLACED:
        outcome.message = "A later tick came due; overlap is replace."
    else:
        outcome.message = "Cancelled while running."
    return outcome


def clean(text: str, longest: int) -> str:
    """Cut from the middle: the start names the failure, and the end of a traceback locates it."""
    # Secrets go before the final cut, which could leave half of one.
    text = redact(text if len(text) <= 4 * longest else text[: 2 * longest] + text[-2 * longest :])
    if len(text) > longest:
        marker = " … (cut) … "
        keep = (longest - len(marker)) // 2
        text = text[:keep] + marker + text[-keep:]
    return UNSTORABLE.sub("\ufffd", text)


def _code_of(error: BaseException) -> object:
    if isinstance(error, JobFailure):
        return getattr(error, "code", None) or "HANDLER_ERROR"
    if isinstance(error, TimeoutError):
        return TIMEOUT
    if isinstance(error, ConnectionError | socket.gaierror | DatabaseUnavailable):
        return "NETWORK_ERROR"
    return "HANDLER_ERROR"


def _text_of(value: object) -> str:
    try:
        return str(value)
    except BaseException:
        return f"<unprintable {type(value).__name__}>"


def _traceback_of(error: BaseException) -> str | None:
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_globals.get("__name__") in _CALLING_MODULES:
        frames = frames.tb_next
    try:
        return clean("".join(traceback.format_exception(type(error), error, frames, limit=-40)), _LONGEST_TRACEBACK)
    except BaseException:
        return None


def _result_json(value: Any) -> str:
    try:
        encoded = to_json(value, inf_nan_mode="null", fallback=_text_of)
    except BaseException:
        try:
            encoded = to_json(_storable(value, 0, set()))
        except BaseException:
            encoded = to_json(f"<unstorable {type(value).__name__}>")
    if len(encoded) > MAX_BYTES:
        start = encoded[:2000].decode(errors="ignore")
        return json.dumps({"truncated": True, "bytes": len(encoded), "start": start}, ensure_ascii=False)
    text = encoded.decode()
    return ESCAPED_NUL.sub("\\1\ufffd", text) if "\\u0000" in text else text


def _storable(value: Any, depth: int, parents: set[int]) -> Any:
    """The slow way, for a result with lone surrogates, raw bytes or cycles in it."""
    if isinstance(value, dict | list | tuple | set):
        if depth >= _DEEPEST_RESULT or id(value) in parents:
            return "…"
        inner = (depth + 1, parents | {id(value)})
        if isinstance(value, dict):
            return {_storable(_text_of(key), *inner): _storable(item, *inner) for key, item in value.items()}
        return [_storable(item, *inner) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else UNSTORABLE.sub("\ufffd", _text_of(value))
