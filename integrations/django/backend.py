"""The backend for `django.tasks`."""

from collections.abc import Iterable
from typing import Any

from django.apps import apps
from django.core import checks
from django.tasks import task_backends
from django.tasks.backends.base import BaseTaskBackend
from django.tasks.exceptions import InvalidTask, TaskResultDoesNotExist
from django.tasks.signals import task_enqueued
from django.utils.json import normalize_json

from tickwell.app import App
from tickwell.errors import InputError
from tickwell.integrations.django import task_results, task_types
from tickwell.integrations.django.configuration import PACKAGE
from tickwell.integrations.django.project_app import app


class Backend(BaseTaskBackend):
    """Its OPTIONS are those of `@app.task`, as defaults for its tasks."""

    supports_defer = supports_async_task = supports_get_result = supports_priority = True
    is_tickwell = True

    def validate_task(self, task: Any) -> None:
        """Django calls this as a task is made, which is how a worker learns of it."""
        super().validate_task(task)
        try:
            task_types.declare(app, task, backend=self)
        except InputError as error:
            raise InvalidTask(str(error)) from None

    def enqueue(self, task: Any, args: Any, kwargs: Any) -> Any:
        self.validate_task(task)
        job_type = app.job_types[task.module_path]
        payload = {"args": normalize_json(args), "kwargs": normalize_json(kwargs)}
        job = job_type.enqueue(
            payload,
            **task_types.lane_of(task),
            run_at=task.run_after and task_results.aware(task.run_after),
            meta=task_results.meta_of(task, task_types.declared_task(job_type)),
        )
        result = task_results.new_result(task, job.id, payload)
        task_enqueued.send(type(self), task_result=result)
        return result

    def get_result(self, result_id: Any) -> Any:
        try:
            job = app.client.jobs.get(int(str(result_id)))
        except ValueError:
            raise TaskResultDoesNotExist(result_id) from None
        if (declared := task_types.declared_task(app.job_types.get(job.job_type))) is None:
            raise TaskResultDoesNotExist(f"Job {job.id} is a {job.job_type}, which is no task that is declared here.")
        return task_results.result_of(declared, job)

    def check(self, **_: Any) -> Iterable[checks.CheckMessage]:  # type: ignore[override]
        if not apps.is_installed(PACKAGE):
            yield checks.Error(
                f'The task backend {self.alias!r} needs "{PACKAGE}" in INSTALLED_APPS.', id="tickwell.E004"
            )
        try:
            App().job(name="of this backend", **task_types.backend_options(self))(lambda: None)
        except InputError as error:
            yield checks.Error(f"The OPTIONS of the task backend {self.alias!r}: {error}", id="tickwell.E005")


def declare_if_reachable(task: Any) -> None:
    if ours := [backend for backend in task_backends.all() if isinstance(backend, Backend)]:
        task_types.declare(app, task, backend=ours[0])
