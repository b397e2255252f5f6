"""Each of Django's tasks is a job type named by its dotted path. No job can make a worker import or call another."""

import inspect
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NotRequired, cast

from asgiref.sync import sync_to_async
from django.tasks.base import TaskContext, TaskResultStatus
from django.tasks.signals import task_finished, task_started
from django.utils import timezone
from django.utils.json import normalize_json
from pydantic import ConfigDict, with_config
from typing_extensions import TypedDict

from tickwell.app import App
from tickwell.errors import InputError
from tickwell.handlers.failures import AttemptLost, PermanentFailure
from tickwell.handlers.job import Job
from tickwell.handlers.job_type import JobType
from tickwell.integrations.django import task_results
from tickwell.integrations.django.attempts import DjangoServices
from tickwell.worker.outcomes import failed, stopped

# What Django's task says itself, or what only a schedule can have.
_NOT_FOR_A_BACKEND = {"name", "queue", "priority", "cron", "payload"}


@with_config(ConfigDict(extra="forbid"))
class Arguments(TypedDict):
    args: NotRequired[list[Any]]
    kwargs: NotRequired[dict[str, Any]]


def declared_task(job_type: JobType[Any] | None) -> Any:
    return job_type and getattr(job_type.handler, "django_task", None)


def lane_of(task: Any) -> dict[str, Any]:
    return {"queue": task.queue_name, "priority": task_results.priority_of(task)}


def backend_options(backend: Any) -> dict[str, Any]:
    options = {str(name).lower(): value for name, value in backend.options.items()}
    if refused := options.keys() & _NOT_FOR_A_BACKEND:
        raise InputError(f"{min(refused)} belongs to one task, and not in a backend's OPTIONS.")
    return options


def declare(app: App, task: Any, options: Mapping[str, Any] | None = None, backend: Any = None) -> JobType[Any]:
    """With no `options`, a task that is declared already stays as it is. Each `using()` comes by here."""
    name = task.module_path
    known = declared_task(app.job_types.get(name))
    if known is not None and known.func is task.func and options is None:
        return app.job_types[name]
    if refused := (options or {}).keys() & {"name", "queue", "priority"}:
        raise InputError(f"@app.options takes no {min(refused)}. Django's @task says that, or the function's path.")
    if known is not None:
        del app.job_types[name]
        if known.func is not task.func:  # Its module was loaded again.
            app.schedules.pop(name, None)
    backend = backend or task.get_backend()
    defaults = backend_options(backend) if getattr(backend, "is_tickwell", False) else {}
    handler = _handler_of(task, lambda: app.job_types[name])
    job_type: JobType[Any] = app.job(name=name, **lane_of(task), **defaults | dict(options or {}))(handler)
    return job_type


def _handler_of(task: Any, job_type: Callable[[], JobType[Any]]) -> Callable[[Job[Arguments]], Any]:
    def run(job: Job[Arguments]) -> Any:
        attempt = _Run(task, job, job_type())
        try:
            value = attempt.checked(attempt.call())
        except BaseException as error:
            if attempt.ends_with(error):
                attempt.announce(task_finished)
            raise
        attempt.succeed(value)
        return value

    async def run_async(job: Job[Arguments]) -> Any:
        attempt = await sync_to_async(_Run)(task, job, job_type())
        try:
            value = attempt.checked(await attempt.call())
        except BaseException as error:
            if attempt.ends_with(error):
                await sync_to_async(attempt.announce)(task_finished)
            raise
        await sync_to_async(attempt.succeed)(value)
        return value

    handler: Any = run_async if inspect.iscoroutinefunction(task.func) else run
    handler.django_task, handler.__name__, handler.__doc__ = task, task.name, task.func.__doc__
    return cast(Callable[[Job[Arguments]], Any], handler)


class _Run:
    """One attempt, as Django's signals and `TaskContext` show it. Making it says that the task has started."""

    def __init__(self, declared: Any, job: Job[Arguments], job_type: JobType[Any]) -> None:
        self._job = job
        self._job_type = job_type
        self._result = task_results.running_result(declared, job, cast(DjangoServices, job._services).database)
        self.announce(task_started)

    def announce(self, signal: Any) -> None:
        # A receiver's mistake is logged. It must not run a task again that has succeeded.
        signal.send_robust(type(self._result.task.get_backend()), task_result=self._result)

    def call(self) -> Any:
        result = self._result
        context: list[Any] = [TaskContext(task_result=result)] if result.task.takes_context else []
        return result.task.func(*context, *result.args, **result.kwargs)

    def checked(self, value: Any) -> Any:
        try:
            return normalize_json(value)
        except (TypeError, ValueError) as error:
            raise _NotJson(f"The task's return value is not JSON. {error}") from error

    def succeed(self, value: Any) -> None:
        if self._job._attempt.committed or not self._job.should_stop:
            self._finish(TaskResultStatus.SUCCESSFUL, value)
            self.announce(task_finished)
        elif self.ends_with(AttemptLost("The task returned after its attempt had been stopped.")):
            self.announce(task_finished)

    def ends_with(self, error: BaseException) -> bool:
        """Whether this is the task's last attempt. The worker's own rules decide."""
        attempt = self._job._attempt
        cause = error.__cause__ if isinstance(error, _NotJson) and error.__cause__ else error
        if attempt.committed:
            self._finish(TaskResultStatus.SUCCESSFUL)
            return True
        if attempt.stop_code is None:
            task_results.note_class(error, of=cause)
        outcome = stopped(attempt, self._job_type) if attempt.stop_code else failed(error, attempt, self._job_type)
        if outcome.verdict == "dead" or (outcome.verdict == "retry" and attempt.number >= attempt.max_attempts):
            text = "".join(traceback.format_exception(error))
            self._result.errors.append(task_results.error_of(outcome.code, outcome.message, text))
            self._finish(TaskResultStatus.FAILED)
            return True
        return False

    def _finish(self, status: Any, value: Any = None) -> None:
        for name, each in (("status", status), ("finished_at", timezone.now()), ("_return_value", value)):
            object.__setattr__(self._result, name, each)


class _NotJson(PermanentFailure):
    """The task's work is done, so another attempt would only do it again."""
