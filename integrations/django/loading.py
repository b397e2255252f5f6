"""Imported by whatever loads the app. In a process that `manage.py` did not start, that sets Django up."""

import os

import django
from django.apps import apps
from django.conf import settings
from django.urls import get_resolver

from tickwell.errors import InputError
from tickwell.integrations.django.configuration import OWN_DATABASE_URL, PACKAGE

if (original := os.environ.pop(OWN_DATABASE_URL, None)) is not None:
    os.environ.pop("DATABASE_URL", None)
    os.environ.update({"DATABASE_URL": original} if original else {})

if not apps.loading:
    django.setup()

if apps.ready:
    if not apps.is_installed(PACKAGE):
        raise InputError(f'Add "{PACKAGE}" to INSTALLED_APPS.')
    # `manage.py` imports these for its checks. A child process must know the same job types as its worker.
    if getattr(settings, "ROOT_URLCONF", None):
        get_resolver().url_patterns  # noqa: B018
