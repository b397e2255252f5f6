"""The one `App` of a Django project."""

import sys
from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from typing import Any, TypeVar, Unpack

from tickwell.app import App, _ScheduleOptions, _TaskOptions
from tickwell.clients.async_client import AsyncClient
from tickwell.clients.client import Client
from tickwell.errors import InputError
from tickwell.handlers.job_type import JobType
from tickwell.integrations.django import attempts, configuration
from tickwell.integrations.django.client import AsyncDjangoClient, DjangoClient
from tickwell.integrations.django.configuration import PACKAGE

DjangoTask = TypeVar("DjangoTask")


def is_django_task(value: object) -> bool:
    """Django 5.2 has none."""
    tasks = sys.modules.get("django.tasks.base")
    # Not isinstance, which would evaluate the lazy objects that modules hold.
    return tasks is not None and issubclass(type(value), tasks.Task)


class DjangoApp(App):
    def __init__(self) -> None:
        super().__init__(modules=[f"{PACKAGE}.loading"])
        self.source = f"{PACKAGE}:app"
        self.lifespan(attempts.note_the_callers_connections)
        self.around(attempts.around_any)
        self.around(attempts.around_async)

    @cached_property
    def client(self) -> Client:
        return DjangoClient(self)

    @property
    def async_client(self) -> AsyncClient:
        return (AsyncDjangoClient if isinstance(self.client, DjangoClient) else AsyncClient).sharing(self.client)

    def options(self, **options: Unpack[_TaskOptions]) -> Callable[[DjangoTask], DjangoTask]:
        """Above Django's `@task`: give it the options of `@app.task`. It stays Django's task."""

        def decorate(task: Any) -> Any:
            if not is_django_task(task):
                raise InputError("@app.options goes above Django's @task. For a plain function, use @app.task.")
            _declarations().declare(self, task, options)
            return task

        return decorate

    def schedule(self, name: str, handler: Any, cron: str, **options: Unpack[_ScheduleOptions]) -> None:
        """The handler may be one of Django's tasks too. Its payload is `{"args": [...], "kwargs": {...}}`."""
        if is_django_task(handler):
            options = _declarations().lane_of(handler) | options
            handler = _declarations().declare(self, handler)
        super().schedule(name, handler, cron, **options)

    def _register(self, kind: type[JobType[Any]], handler: Any, options: dict[str, Any]) -> Any:
        if is_django_task(handler):
            raise InputError(f"{handler.name} is Django's task already. Give it options with @app.options(...).")
        return super()._register(kind, handler, options)


def _declarations() -> Any:
    return import_module(f"{PACKAGE}.task_types")


app = DjangoApp()


def project_variables() -> dict[str, str]:
    # The test kit may have given the app a database of its own.
    return configuration.variables() | {"DATABASE_URL": app.client._dsn or configuration.dsn()}
