"""OpenTelemetry: one trace from an enqueue to each attempt.

Tracing is on once the application has loaded the OpenTelemetry SDK. Until then this costs one
dictionary look-up, and imports nothing.
"""

import asyncio
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol

from tickwell.values.redaction import redact

if TYPE_CHECKING:
    from opentelemetry.trace import Span

# Being cancelled, replaced or handed back is no failure of the attempt.
_FAILING_STOPS = {"TIMEOUT": "The attempt timed out.", "LEASE_LOST": "The worker lost its lease."}
# Other BaseExceptions, such as Snooze, only steer the job.
_FAILURES = (Exception, SystemExit, KeyboardInterrupt, asyncio.CancelledError)


class TracedAttempt(Protocol):
    job_id: int
    job_type: str
    queue: str
    number: int
    traceparent: str | None
    stop_code: str | None

    def borrow(self, take_back: Callable[[], None]) -> None: ...
    def give_back(self, take_back: Callable[[], None]) -> None: ...


# For integrations. Each is given an attempt whose process died, the seconds that it ran, and how it died.
on_killed_attempt: list[Callable[[Any, float, str], None]] = []


def tracing_is_on() -> bool:
    return "opentelemetry.sdk.trace" in sys.modules


def current_traceparent() -> str | None:
    """Record an enqueue in the current trace, and return the W3C header that leads back to it."""
    if not tracing_is_on():
        return None
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    headers: dict[str, str] = {}
    with trace.get_tracer("tickwell").start_as_current_span(
        "enqueue", kind=trace.SpanKind.PRODUCER, attributes=_operation("enqueue", "send")
    ):
        TraceContextTextMapPropagator().inject(headers)
    return headers.get("traceparent")


@contextmanager
def attempt_span(attempt: TracedAttempt) -> Iterator[None]:
    """The span ends with the attempt, even if the handler's thread is abandoned and runs on."""
    from opentelemetry import trace

    span, first_to_end = _start_span(attempt), threading.Lock()

    def end(error: BaseException | None = None) -> None:
        if first_to_end.acquire(blocking=False):
            _end_span(span, attempt, error)

    attempt.borrow(end)
    try:
        # The SDK would record an exception unmasked.
        with trace.use_span(span, record_exception=False, set_status_on_exception=False):
            yield
    except BaseException as error:
        end(error)
        raise
    finally:
        attempt.give_back(end)
        end()


def record_killed_attempt(attempt: TracedAttempt, started_ns: int, message: str | None) -> None:
    """A child process that dies takes its span with it, so the worker records one in its place."""
    for report in on_killed_attempt:
        report(attempt, (time.time_ns() - started_ns) / 1e9, message or "")
    if tracing_is_on():
        span = _start_span(attempt, started_ns)
        if attempt.stop_code is None:
            _fail(span, "HANDLER_CRASHED", message or "")
        _end_span(span, attempt, None)


def _operation(name: str, kind: str) -> dict[str, str]:
    return {"messaging.system": "tickwell", "messaging.operation.name": name, "messaging.operation.type": kind}


def _start_span(attempt: TracedAttempt, started_ns: int | None = None) -> "Span":
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    return trace.get_tracer("tickwell").start_span(
        f"process {attempt.job_type}",
        context=TraceContextTextMapPropagator().extract({"traceparent": attempt.traceparent or ""}),
        kind=trace.SpanKind.CONSUMER,
        start_time=started_ns,
        attributes={
            **_operation("process", "process"),
            "messaging.destination.name": attempt.queue,
            "messaging.message.id": str(attempt.job_id),
            "tickwell.job_type": attempt.job_type,
            "tickwell.attempt": attempt.number,
        },
    )


def _end_span(span: "Span", attempt: TracedAttempt, error: BaseException | None) -> None:
    if (code := attempt.stop_code) is not None:
        span.set_attribute("tickwell.stop_code", code)
        if code in _FAILING_STOPS:
            _fail(span, code, _FAILING_STOPS[code])
    elif error is not None and is_failure(error):
        kind = f"{type(error).__module__}.{type(error).__qualname__}".removeprefix("builtins.")
        # Unlike str(), this survives an exception that cannot be printed.
        described = traceback.TracebackException.from_exception(error)
        message, stack = redact(str(described)), redact("".join(described.format()))
        span.add_event(
            "exception", {"exception.type": kind, "exception.message": message, "exception.stacktrace": stack}
        )
        _fail(span, kind, f"{type(error).__name__}: {message}")
    span.end()


def is_failure(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_failure, error.exceptions))
    return isinstance(error, _FAILURES)


def _fail(span: "Span", kind: str, message: str) -> None:
    from opentelemetry.trace import StatusCode

    span.set_attribute("error.type", kind)
    span.set_status(StatusCode.ERROR, message)
