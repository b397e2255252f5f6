"""A schedule's `ping`: the address of an outside monitor, or the name of a secret that holds it."""

import re
from typing import Any
from urllib.parse import urlsplit

from tickwell.errors import InputError

_SECRET_NAME = re.compile(r"[A-Za-z0-9_]{1,100}")
_BEYOND_THE_HOST = re.compile(r"^([^/]+//[^/?]+)(/.|\?).*$", re.DOTALL)
_LONGEST = 2000


def names_a_secret(ping: str) -> bool:
    return _SECRET_NAME.fullmatch(ping) is not None


def is_address(text: str) -> bool:
    try:
        parts = urlsplit(text)
        reachable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        return False
    return bool(reachable) and "@" not in parts.netloc and text.isprintable() and not re.search("[ #]", text)


def check_ping(name: str, value: Any) -> str:
    """The message never quotes the value, which may be a secret with a slip in it."""
    ping = value.strip() if isinstance(value, str) else ""
    if ping.upper().startswith("TICKWELL_SECRET_"):
        raise InputError(f"{name} names a secret without its prefix: for TICKWELL_SECRET_MONITOR, write MONITOR.")
    if len(ping) > _LONGEST or not (names_a_secret(ping) or is_address(ping)):
        raise InputError(
            f"{name} must be an http:// or https:// address with no user, password, space or #, "
            "or the name of a secret that holds one, such as MONITOR for TICKWELL_SECRET_MONITOR."
        )
    return ping


def mask_ping(ping: str | None) -> str | None:
    """Anybody who knows the address can speak for the schedule, so all but the host is a secret."""
    return ping and _BEYOND_THE_HOST.sub(r"\1/***", ping)


def unmask_ping(given: str | None, stored: str | None) -> str | None:
    """What was read masked and is written back stays as it was."""
    if given is None or not given.endswith("/***"):
        return given
    if given != mask_ping(stored):
        raise InputError(f"ping is masked ({given}). Give the whole address.")
    return stored


def signal_address(address: str, signal: str) -> str:
    """The address with `start` or `fail` added to its path. Success has no word."""
    base, mark, query = address.partition("?")
    return f"{base.rstrip('/')}/{signal}{mark}{query}" if signal else address
