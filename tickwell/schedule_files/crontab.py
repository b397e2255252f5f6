"""Reading user and system crontabs into `command` schedules."""

import re
from pathlib import Path
from typing import Any

from tickwell.cron.zones import load_zone
from tickwell.errors import InputError
from tickwell.schedule_files.imported import Imported
from tickwell.values.textfiles import bad_line

_VARIABLE = re.compile(r"([A-Za-z_][A-Za-z0-9_]*)\s*=\s*(.*)")
_LOOKS_SECRET = re.compile("SECRET|TOKEN|PASSWORD|_KEY$", re.IGNORECASE)
_MAIL = "Tickwell sends no mail. Output is kept with each job, and alerts report failures."
_LOST_VARIABLES = {"MAILTO": _MAIL, "MAILFROM": _MAIL, "RANDOM_DELAY": "give the schedules a jitter instead."}


def read_crontab(path: Path, text: str, *, system: bool, timezone: str, prefix: str) -> Imported:
    imported = Imported(prefix)
    variables: dict[str, str] = {}
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("#"):
            continue
        try:
            if assignment := _VARIABLE.fullmatch(line):
                note = _assign(variables, assignment[1], _unquoted(assignment[2]))
            else:
                note = _add_entry(imported, line, variables, system, timezone)
        except InputError as error:
            raise bad_line(path, number, error) from None
        if note is not None:
            imported.notes.append(f"{path}, line {number}: {note}")
    return imported


def _assign(variables: dict[str, str], name: str, value: str) -> str | None:
    if name in _LOST_VARIABLES:
        return f"{name} is left out: {_LOST_VARIABLES[name]}"
    if name == "CRON_TZ" and value:
        load_zone(value)
    variables[name] = value
    if _LOOKS_SECRET.search(name):
        return f"{name} will be stored in the payload, for anyone who can read jobs. Set it on the workers instead."
    if name == "TZ":
        return "TZ reaches the commands but does not move their times. Use CRON_TZ or --timezone for that."
    return None


def _add_entry(imported: Imported, line: str, variables: dict[str, str], system: bool, timezone: str) -> str | None:
    time_fields = 1 if line.startswith("@") else 5
    *fields, rest = line.split(maxsplit=time_fields + system)
    if len(fields) < time_fields + system:
        user = ", a user" if system else ""
        raise InputError(f"expected five time fields or an @alias{user}, and then a command.")
    if fields[0].lower() == "@reboot":
        return "@reboot is left out: a cluster has no one moment of booting."

    command, stdin = _split_at_percent(rest)
    if not command:
        raise InputError("the command is empty.")
    environment = {name: value for name, value in variables.items() if name not in ("CRON_TZ", "SHELL")}
    extras: dict[str, Any] = {"stdin": stdin, "env": environment, "shell": variables.get("SHELL")}
    payload = {"command": command} | {name: value for name, value in extras.items() if value}
    imported.add(command, " ".join(fields[:time_fields]), variables.get("CRON_TZ") or timezone, "command", payload)

    if system:
        return f"the command will run as the worker's user, and not as {fields[-1]}."
    return "the command starts with root. If that is a user, add --system." if command.split()[0] == "root" else None


def _split_at_percent(text: str) -> tuple[str, str]:
    """The first bare % ends the command. The rest is its input, in which each further one ends a line."""
    parts = [""]
    for token in re.findall(r"\\.?|%|[^\\%]+", text):
        if token == "%":
            parts.append("")
        else:
            parts[-1] += "%" if token == "\\%" else token
    stdin = "\n".join(parts[1:])
    return parts[0].strip(), stdin if not stdin or stdin.endswith("\n") else stdin + "\n"


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value
