"""Tickwell's settings, from the project's `DATABASES` and `TICKWELL`. They are read at each use: tests change them."""

import os
import re
from collections.abc import Mapping
from datetime import timedelta
from difflib import get_close_matches
from typing import Any

from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connections
from psycopg.conninfo import make_conninfo
from psycopg.pq import Conninfo

from tickwell.errors import InputError
from tickwell.settings import Settings, variable_name

PACKAGE = "tickwell.integrations.django"
# `tickwell dev` sets DATABASE_URL for its nodes. This keeps what the project's own settings should read there.
OWN_DATABASE_URL = "TICKWELL_PROJECTS_DATABASE_URL"

_OWN_KEYS = ("DATABASE", "NAME", "MODULES")
_LIBPQ_KEYWORDS = {option.keyword.decode() for option in Conninfo.get_defaults()}


def _given() -> Mapping[str, Any]:
    """`check_keys` reports one that is no mapping."""
    given = getattr(settings, "TICKWELL", {})
    return given if isinstance(given, Mapping) else {}


def alias() -> str:
    return str(_given().get("DATABASE", DEFAULT_DB_ALIAS))


def app_name() -> str:
    return str(_given().get("NAME", "django"))


def modules() -> list[str]:
    given = _given().get("MODULES", ())
    return [given] if isinstance(given, str) else list(given)


def connection() -> Any:
    """This thread's wrapper of Tickwell's database, which need not be connected."""
    if alias() not in connections:
        raise InputError(f'TICKWELL["DATABASE"] is {alias()!r}, but DATABASES has only {", ".join(connections)}.')
    return connections[alias()]


def postgres_connection() -> Any:
    wrapper = connection()
    if wrapper.vendor != "postgresql":
        raise InputError(
            f"Tickwell needs PostgreSQL, but the database {wrapper.alias!r} is {wrapper.settings_dict['ENGINE']}. "
            'Change it, or name another in TICKWELL = {"DATABASE": "alias"}.'
        )
    return wrapper


def assumed_role() -> str | None:
    role: str | None = connection().settings_dict["OPTIONS"].get("assume_role")
    return role


def dsn() -> str:
    """What Django itself would connect with, less what only its driver understands."""
    given = postgres_connection().get_connection_params()
    parts = {name: str(value) for name, value in given.items() if name in _LIBPQ_KEYWORDS and value is not None}
    if role := assumed_role():
        escaped = re.sub(r"[\s\\]", r"\\\g<0>", role)
        parts["options"] = f"{parts.get('options', '')} -c role={escaped}".strip()
    return make_conninfo(**parts)


def variables() -> dict[str, str]:
    """`TICKWELL` as variables, but for those that the environment sets: that can tell one process from another."""
    given = {
        variable_name(str(key).lower()): _as_text(str(key), value)
        for key, value in _given().items()
        if key not in _OWN_KEYS
    }
    return {name: text for name, text in given.items() if text and not os.environ.get(name, "").strip()}


def _as_text(key: str, value: Any) -> str:
    if value is None:
        return "never" if key.endswith("RETENTION") else ""
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def check_keys() -> None:
    if not isinstance(getattr(settings, "TICKWELL", {}), Mapping):
        raise InputError('TICKWELL must be a dict, such as {"RETENTION": "30d"}.')
    known = [*_OWN_KEYS, *(field.upper() for field in Settings.model_fields)]
    for key in map(str, _given()):
        if key == "DATABASE_URL":
            raise InputError('TICKWELL takes no DATABASE_URL. Add it to DATABASES, and give its alias as "DATABASE".')
        if key not in known and not key.startswith("SECRET_"):
            near = get_close_matches(key.upper().removeprefix("TICKWELL_"), known, 1)
            raise InputError(f"TICKWELL has no setting {key}." + (f" Did you mean {near[0]}?" if near else ""))
