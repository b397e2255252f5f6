"""Tickwell as a Django app. Its names are `app`, `Backend` for `django.tasks`, `urls` and `testing`."""

from typing import TYPE_CHECKING, Any

import django

from tickwell.integrations.django.project_app import app

if TYPE_CHECKING:
    from tickwell.integrations.django.backend import Backend as Backend

__all__ = ["app"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name != "Backend":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if django.VERSION < (6, 0):
            raise ImportError(f"django.tasks came with Django 6, and this is {django.__version__}. Use @app.task.")
        from tickwell.integrations.django.backend import Backend

        return Backend
