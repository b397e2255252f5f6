"""What the line in INSTALLED_APPS does."""

from importlib import import_module
from typing import Any

from django.apps import AppConfig, apps
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db.backends.base.base import NO_DB_ALIAS
from django.db.backends.signals import connection_created
from django.db.models.signals import pre_migrate
from django.utils.module_loading import module_has_submodule

from tickwell.clients.client import default_clients
from tickwell.errors import InputError
from tickwell.integrations.django import configuration, schema, tidying, views
from tickwell.integrations.django.project_app import app, is_django_task, project_variables
from tickwell.settings import framework_variables, load_settings


class TickwellConfig(AppConfig):
    name = configuration.PACKAGE
    label = "tickwell"
    verbose_name = "Tickwell"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        app.name = configuration.app_name()
        if project_variables not in framework_variables:
            framework_variables.append(project_variables)
        checks.register(check_settings, "tickwell")
        # Before the project's own migrations, so that those may enqueue.
        pre_migrate.connect(schema.install, sender=self)
        connection_created.connect(tidying.replace_if_dead)
        connection_created.connect(_let_go_of_a_test_database)
        _discover()


def check_settings(**_: Any) -> list[checks.CheckMessage]:
    for number, check in enumerate((configuration.postgres_connection, configuration.check_keys, load_settings), 1):
        try:
            check()
        except InputError as error:
            return [checks.Error(str(error), id=f"tickwell.E00{number}")]
        except ImproperlyConfigured:
            break  # An image may be built with no database named. Django says so when it needs one.
    return []


def _let_go_of_a_test_database(connection: Any, **_: object) -> None:
    """Django connects under this alias to make, copy or drop one, which any open connection would prevent."""
    if connection.alias == NO_DB_ALIAS:
        for client in list(default_clients):
            client._forget_database()
        views.forget_the_web_app()


def _discover() -> None:
    found = [
        f"{config.name}.{name}"
        for config in apps.get_app_configs()
        for name in ("tasks", "jobs")
        if module_has_submodule(config.module, name)
    ]
    for name in [*found, *configuration.modules()]:
        # The backend declares its own tasks. Another backend's may still come by way of `using(backend=...)`.
        for task in filter(is_django_task, list(vars(import_module(name)).values())):
            import_module(f"{configuration.PACKAGE}.backend").declare_if_reachable(task)
