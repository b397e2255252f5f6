"""One of Django's tasks as a job, and a job as Django's `TaskResult`."""

import re
from dataclasses import fields
from datetime import datetime
from typing import Any

from django.conf import settings
from django.tasks.base import TaskError, TaskResult, TaskResultStatus
from django.utils import timezone

from tickwell.clients.jobs import Jobs
from tickwell.clients.models import JobDetail
from tickwell.clients.new_job import Priority
from tickwell.handlers.job import Job
from tickwell.storage.database import Database
from tickwell.worker.outcomes import SHUTDOWN, TIMEOUT

_STATUSES = {
    "pending": TaskResultStatus.READY,
    "failed": TaskResultStatus.READY,
    "running": TaskResultStatus.RUNNING,
    "done": TaskResultStatus.SUCCESSFUL,
}
_FIRST_RUN = "select created_at, started_at, locked_by from tickwell.job_queue where id = %s"
_PRIORITIES = {"low": -1, "normal": 0, "high": 1}
# An attempt's record has no place for the exception's class but the end of its traceback.
_CLASS_NOTE = "Exception class: "
_CLASS_NOTES = re.compile(rf"^[ |]*{_CLASS_NOTE}(\S+)\n", re.MULTILINE)


def priority_of(task: Any) -> Priority:
    return "low" if task.priority < 0 else "high" if task.priority > 0 else "normal"


def meta_of(task: Any, declared: Any) -> dict[str, Any]:
    """What the job's own columns cannot tell. Most tasks have none, and so take the quickest way in and out."""
    exact = {
        "priority": task.priority if abs(task.priority) > 1 else None,
        "backend": task.backend if task.backend != declared.backend else None,
        "run_after": task.run_after and aware(task.run_after).isoformat(),
    }
    exact = {name: value for name, value in exact.items() if value is not None}
    return {"django": exact} if exact else {}


def task_as_enqueued(declared: Any, queue: str, priority: str, meta: dict[str, Any]) -> Any:
    exact = meta.get("django", {})
    run_after = exact.get("run_after")
    values = {field.name: getattr(declared, field.name) for field in fields(declared)} | {
        "queue_name": queue,
        "priority": exact.get("priority", _PRIORITIES[priority]),
        "run_after": run_after and local(datetime.fromisoformat(run_after)),
        "backend": exact.get("backend", declared.backend),
    }
    task = object.__new__(type(declared))
    # Past its checks: the job exists, even if its queue has left the settings since.
    for name, value in values.items():
        object.__setattr__(task, name, value)
    return task


def aware(instant: datetime) -> datetime:
    return instant if timezone.is_aware(instant) else timezone.make_aware(instant, timezone.get_default_timezone())


def local(instant: datetime | None) -> datetime | None:
    if instant is None or settings.USE_TZ:
        return instant
    return timezone.make_naive(instant, timezone.get_default_timezone())


def class_path(error: BaseException) -> str:
    return f"{type(error).__module__}.{type(error).__qualname__}"


def note_class(error: BaseException, of: BaseException) -> None:
    if (note := _CLASS_NOTE + class_path(of)) not in getattr(error, "__notes__", ()):
        error.add_note(note)


def new_result(task: Any, job_id: int, payload: Any, **known: Any) -> Any:
    # A job that came through SQL may have any payload.
    arguments = payload if isinstance(payload, dict) else {}
    unstarted: dict[str, Any] = {
        "status": TaskResultStatus.READY,
        "enqueued_at": timezone.now(),
        "started_at": None,
        "last_attempted_at": None,
        "finished_at": None,
        "errors": [],
        "worker_ids": [],
    }
    return TaskResult(
        task=task,
        id=str(job_id),
        args=arguments.get("args", []),
        kwargs=arguments.get("kwargs", {}),
        backend=task.backend,
        **unstarted | known,
    )


def result_of(declared: Any, job: JobDetail) -> Any:
    status = _STATUSES.get(job.status, TaskResultStatus.FAILED)
    if job.status == "done" and job.locked_until is not None and job.locked_until > aware(timezone.now()):
        status = TaskResultStatus.RUNNING  # Its transaction has committed, and its return value is still to come.
    # An attempt that a shutdown handed back does not count.
    attempts = [attempt for attempt in job.history if attempt.error_code != SHUTDOWN]
    errors = [error_of(each.error_code, each.error, each.traceback) for each in attempts if each.error_code]
    if status == TaskResultStatus.FAILED and (not attempts or attempts[-1].error_code != job.error_code):
        errors.append(error_of(job.error_code, job.error or f"The job is {job.status}.", None))
    result = new_result(
        task_as_enqueued(declared, job.queue, job.priority, job.meta),
        job.id,
        job.payload,
        status=status,
        enqueued_at=local(job.created_at),
        started_at=local(attempts[0].started_at) if attempts else None,
        last_attempted_at=local(attempts[-1].started_at) if attempts else None,
        finished_at=None if status == TaskResultStatus.RUNNING else local(job.finished_at),
        errors=errors,
        worker_ids=[attempt.worker for attempt in attempts],
    )
    object.__setattr__(result, "_return_value", job.result)
    return result


def running_result(declared: Any, job: Job[Any], database: Database | None) -> Any:
    """A first run has no history to read, and a test with no queue has no record at all."""
    if database is not None and job._attempt.run > 1:
        return result_of(declared, Jobs(database, actor="python").get(job.id))
    now = aware(timezone.now())
    enqueued, started, worker = database.rows(_FIRST_RUN, (job.id,))[0] if database else (now, now, "test")
    return new_result(
        task_as_enqueued(declared, job.queue, job._attempt.priority, job.meta),
        job.id,
        job.payload,
        status=TaskResultStatus.RUNNING,
        enqueued_at=local(enqueued),
        started_at=local(started),
        last_attempted_at=local(started),
        worker_ids=[worker] * job.attempt,
    )


def error_of(code: str | None, message: str | None, traceback: str | None) -> TaskError:
    """A timeout, a crash or a cancellation has no exception of the task's own."""
    noted = _CLASS_NOTES.findall(traceback or "")
    path = "builtins.TimeoutError" if code == TIMEOUT and not noted else noted[-1] if noted else "tickwell.JobFailure"
    return TaskError(exception_class_path=path, traceback=_CLASS_NOTES.sub("", traceback or f"{code}: {message}\n"))
