"""A test says what differs as JSON in $SETTINGS."""

import json
import os
import sys

import django

if os.environ.get("DRIVER") == "psycopg2":
    # Django takes psycopg 3 wherever it can import it.
    hidden, sys.modules["psycopg"] = sys.modules.pop("psycopg", None), None
    import django.db.backends.postgresql.base

    del sys.modules["psycopg"]
    sys.modules.update({"psycopg": hidden} if hidden else {})

SECRET_KEY = "only for tests"
ALLOWED_HOSTS = ["127.0.0.1"]
ROOT_URLCONF = "urls"
STATIC_URL = "/static/"
TIME_ZONE = "Asia/Kolkata"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
INSTALLED_APPS = [
    *(f"django.contrib.{name}" for name in ("admin", "auth", "contenttypes", "messages", "sessions")),
    "tickwell.integrations.django",
    "bank",
]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
_CONTEXT = [
    "django.template.context_processors.request",
    "django.contrib.auth.context_processors.auth",
    "django.contrib.messages.context_processors.messages",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {"context_processors": _CONTEXT},
    }
]
if django.VERSION >= (6, 0):
    INSTALLED_APPS.append("letters")
    TASKS = {
        "default": {"BACKEND": "tickwell.integrations.django.Backend", "QUEUES": ["default", "post"]},
        "once": {"BACKEND": "tickwell.integrations.django.Backend", "OPTIONS": {"MAX_ATTEMPTS": 1}},
        "immediate": {"BACKEND": "django.tasks.backends.immediate.ImmediateBackend"},
    }

globals().update(json.loads(os.environ["SETTINGS"]))
