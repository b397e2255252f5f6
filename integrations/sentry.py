"""Sentry: a scope for each attempt, its exception, and check-ins for ticks."""

import threading
import time
import uuid
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

try:
    import sentry_sdk
    from sentry_sdk.crons import capture_checkin
    from sentry_sdk.integrations import Integration
    from sentry_sdk.scope import use_isolation_scope, use_scope
    from sentry_sdk.utils import capture_internal_exceptions, event_from_exception
except ImportError as error:
    raise ImportError("This needs Sentry's SDK. Install it with `pip install 'tickwell[sentry]'`.") from error

from tickwell.errors import InputError
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.hooks import every_app
from tickwell.handlers.job import Job, NoServices
from tickwell.integrations.sentry_monitors import monitor_config, monitor_slug
from tickwell.tracing import is_failure, on_killed_attempt
from tickwell.values.redaction import redact
from tickwell.worker.outcomes import TIMEOUT

if TYPE_CHECKING:
    from sentry_sdk._types import Event, Hint

__all__ = ["TickwellIntegration"]

_IS_SENTRY_2 = sentry_sdk.VERSION.startswith("2.")


class TickwellIntegration(Integration):
    """Give it to `sentry_sdk.init(integrations=[...])`. It covers every app in the process.

    `monitor_schedules` sends cron check-ins: True for every schedule, or the names of some.
    """

    identifier = "tickwell"

    def __init__(self, *, monitor_schedules: bool | Collection[str] = False) -> None:
        if isinstance(monitor_schedules, str):
            raise InputError(f"monitor_schedules must be True or a list: write [{monitor_schedules!r}].")
        self._monitored = monitor_schedules if isinstance(monitor_schedules, bool) else frozenset(monitor_schedules)

    @staticmethod
    def setup_once() -> None:
        every_app.around(_report_attempt)
        every_app.lifespan(_flush_at_the_end)
        if _report_killed_attempt not in on_killed_attempt:
            on_killed_attempt.append(_report_killed_attempt)

    def _monitors(self, schedule: str) -> bool:
        return self._monitored if isinstance(self._monitored, bool) else schedule in self._monitored


def _report_attempt(job: Job[Any]) -> Iterator[None]:
    integration = sentry_sdk.get_client().get_integration(TickwellIntegration)
    if integration is None:
        yield
        return
    with sentry_sdk.isolation_scope():
        report = _Report(job, integration)
        report.begin()
        # A thread that outlives its timeout may never come back here.
        job._attempt.borrow(report.end)
        try:
            yield
        except BaseException as error:
            report.end(error)
            raise
        finally:
            job._attempt.give_back(report.end)
            report.end()


class HandlerCrashed(Exception):
    """The title of the event for a child process that died."""


def _report_killed_attempt(attempt: Attempt, seconds: float, how: str) -> None:
    """From the worker, since the child can say nothing more."""
    integration = sentry_sdk.get_client().get_integration(TickwellIntegration)
    if integration is not None:
        with sentry_sdk.isolation_scope():
            crash = HandlerCrashed(f"{attempt.job_type}: {how}") if attempt.stop_code is None else None
            _Report(Job(attempt, None, NoServices()), integration, seconds).end(crash)


def _flush_at_the_end() -> Iterator[None]:
    """A worker's exit waits for no `atexit` hook for long."""
    yield
    sentry_sdk.flush(timeout=1)


class _Report:
    """What Sentry hears of one attempt. Trouble with Sentry never fails the job."""

    def __init__(self, job: Job[Any], integration: TickwellIntegration, seconds_so_far: float = 0) -> None:
        self._job = job
        self._isolation, self._current = sentry_sdk.get_isolation_scope(), sentry_sdk.get_current_scope()
        self._began = time.monotonic() - seconds_so_far
        self._first_to_end = threading.Lock()
        is_tick = job.schedule is not None and job.scheduled_for is not None
        self._schedule = job.schedule if is_tick and integration._monitors(job.schedule or "") else None
        with capture_internal_exceptions():
            self._describe()

    def begin(self) -> None:
        with capture_internal_exceptions():
            self._check_in("in_progress")

    def end(self, error: BaseException | None = None) -> None:
        if not self._first_to_end.acquire(blocking=False):
            return
        stop_code = self._job._attempt.stop_code
        if stop_code == TIMEOUT:
            cause, error = error, TimeoutError(f"{self._job.job_type} timed out.")
            error.__cause__ = cause
        elif stop_code is not None or (error is not None and not is_failure(error)):
            return  # Snoozed, cancelled or handed back.
        with capture_internal_exceptions(), use_isolation_scope(self._isolation), use_scope(self._current):
            if error is not None:
                # Sentry 2 reads its options from an argument, which Sentry 3 no longer has.
                options = {"client_options": sentry_sdk.get_client().options} if _IS_SENTRY_2 else {}
                event, hint = event_from_exception(error, mechanism={"type": "tickwell", "handled": False}, **options)
                sentry_sdk.capture_event(event, hint=hint)
            self._check_in("ok" if error is None else "error", time.monotonic() - self._began)

    def _describe(self) -> None:
        job, scope = self._job, self._isolation
        for each in (scope, self._current):
            each.clear_breadcrumbs()
            each.set_new_propagation_context()
        self._current.set_transaction_name(job.job_type, source="task")
        tags = {"job_type": job.job_type, "queue": job.queue, "schedule": job.schedule, "org": job.org}
        scope.set_tags({f"tickwell.{name}": value for name, value in tags.items() if value is not None})
        scope.set_context("tickwell", {"job_id": job.id, "attempt": job.attempt, "max_attempts": job.max_attempts})
        scope.add_event_processor(_mask)

    def _check_in(self, status: str, duration: float | None = None) -> None:
        if self._schedule is not None:
            # An attempt that was snoozed or handed back goes on under the same id, on whichever worker.
            attempt = f"{self._schedule}/{self._job.scheduled_for}/{self._job.id}/{self._job.attempt}"
            capture_checkin(
                monitor_slug=monitor_slug(self._schedule),
                check_in_id=uuid.uuid5(uuid.NAMESPACE_URL, attempt).hex,
                status=status,
                duration=duration,
                monitor_config=monitor_config(self._schedule),
            )


def _mask(event: "Event", _hint: "Hint") -> "Event":
    for exception in event.get("exception", {}).get("values", ()):
        if isinstance(exception.get("value"), str):
            exception["value"] = redact(exception["value"])
        for frame in (exception.get("stacktrace") or {}).get("frames", ()):
            # Our own frames hold the payload and the settings.
            if (frame.get("module") or "").startswith(("tickwell.", "contextlib")):
                frame.pop("vars", None)
    return event
