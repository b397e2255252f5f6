"""Reading what people type, and connecting on their behalf."""

import getpass
import json
import os
import sys
from datetime import UTC, datetime, timedelta
from typing import Any

from tickwell.clients.client import Client
from tickwell.errors import InputError
from tickwell.settings import load_settings
from tickwell.storage.database import Database
from tickwell.values.durations import to_seconds


def actor() -> str:
    try:
        return f"cli:{getpass.getuser()}"
    except (KeyError, OSError):  # A container's user often has no name.
        return f"cli:{os.getuid()}"


def open_client() -> Client:
    return Client(actor=actor())


def open_database() -> Database:
    return Database(load_settings().dsn)


def parse_instant(flag: str, given: str | None, *, ago: bool = False) -> datetime | None:
    """An ISO 8601 time with an offset, or a date, which means midnight UTC. With `ago`, also "2h"."""
    if given is None:
        return None
    try:
        if ago and not given.isdigit():
            return datetime.now(UTC) - timedelta(seconds=to_seconds(given))
    except ValueError:
        pass
    try:
        instant = datetime.fromisoformat(given.strip().upper())
    except ValueError:
        also = ", or an age such as 2h" if ago else ""
        raise InputError(f"{flag}: {given!r} is not a time. Write 2027-01-31T09:00:00Z{also}.") from None
    if instant.tzinfo is None and len(given.strip()) > len("2027-01-31"):
        raise InputError(f"{flag}: {given!r} has no time zone. Add Z, or an offset such as +01:00.")
    return instant if instant.tzinfo else instant.replace(tzinfo=UTC)


def parse_json(name: str, given: str) -> Any:
    """JSON, or "-" to read it from standard input."""
    try:
        return json.loads(sys.stdin.buffer.read(4 * 1024 * 1024) if given == "-" else given)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"""{name} is not JSON: {error}. Write it like '{{"id": 7}}'.""", code="PAYLOAD_INVALID"
        ) from None


def confirm(question: str, yes: bool) -> None:
    """Return only if the change should go ahead."""
    if yes:
        return
    if not sys.stdin.isatty():
        raise InputError(f"{question} Add --yes to go ahead.")
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise SystemExit("Nothing was changed.")
