"""OpenTelemetry: one trace from an enqueue to each attempt.

Tracing is on once the application has loaded the OpenTelemetry SDK. Until then this costs one
dictionary look-up, and imports nothing.
"""

import sys
from contextlib import AbstractContextManager
from typing import Any, Protocol


class TracedAttempt(Protocol):
    job_id: int
    job_type: str
    queue: str
    number: int
    traceparent: str | None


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
        "enqueue", kind=trace.SpanKind.PRODUCER, attributes={"messaging.system": "tickwell"}
    ):
        TraceContextTextMapPropagator().inject(headers)
    return headers.get("traceparent")


def attempt_span(attempt: TracedAttempt) -> AbstractContextManager[Any]:
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    return trace.get_tracer("tickwell").start_as_current_span(
        f"process {attempt.job_type}",
        context=TraceContextTextMapPropagator().extract({"traceparent": attempt.traceparent or ""}),
        kind=trace.SpanKind.CONSUMER,
        attributes={
            "messaging.system": "tickwell",
            "messaging.destination.name": attempt.queue,
            "messaging.message.id": str(attempt.job_id),
            "tickwell.job_type": attempt.job_type,
            "tickwell.attempt": attempt.number,
        },
    )
