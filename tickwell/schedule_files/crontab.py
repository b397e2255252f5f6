"""Reading user and system crontabs into `command` schedules."""

import re
import shutil
from pathlib import Path
from typing import Any

from tickwell.cron.zones import load_zone
from tickwell.errors import InputError
from tickwell.schedule_files.imported import Imported, note_on_variable
from tickwell.values.textfiles import bad_line

_VARIABLE = re.compile(r"([A-Za-z_][A-Za-z0-9_]*)\s*=\s*(.*)")
_MAIL = "Tickwell sends no mail. Output is kept with each job, and alerts report failures."
_LOST_VARIABLES = {"MAILTO": _MAIL, "MAILFROM": _MAIL, "RANDOM_DELAY": "give the schedules a jitter instead."}

_TIME_FIELD = re.compile(r"(?i)([*?]|[0-9]+|sun|mon|tue|wed|thu|fri|sat)([-,/#]([0-9]+|[a-z]{3})|l)*")
_USUAL_USERS = re.compile("root|www-data|nobody|apache|ubuntu|ec2-user")
# The importing host may lack them.
_USUAL_PROGRAMS = re.compile(
    r"(python|php|ruby|perl|node)[0-9.]*|(ba|z)?sh|cd|test|\[|command|exec|source|java|bundle|docker|flock|nice|curl"
    "|wget|rsync|run-parts|logrotate|chronic|psql|pg_dump|vacuumdb"
)


def read_crontab(path: Path, text: str, *, system: bool, timezone: str, prefix: str) -> Imported:
    imported = Imported(prefix)
    variables: dict[str, str] = {}
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("#"):
            continue
        try:
            if assignment := _VARIABLE.fullmatch(line):
                notes = [_assign(variables, assignment[1], _unquoted(assignment[2]))]
            else:
                notes = _add_entry(imported, line, variables, system, timezone)
        except InputError as error:
            raise bad_line(path, number, error) from None
        imported.notes += [f"{path}, line {number}: {note}" for note in notes if note]
    if not imported.definitions:
        imported.notes.append(f"{path} holds nothing to import.")
    return imported


def _assign(variables: dict[str, str], name: str, value: str) -> str | None:
    if name in _LOST_VARIABLES:
        return f"{name} is left out: {_LOST_VARIABLES[name]}"
    if name == "CRON_TZ" and value:
        load_zone(value)
    variables[name] = value
    if name == "TZ":
        return "TZ reaches the commands but does not move their times. Use CRON_TZ or --timezone for that."
    return note_on_variable(name)


def _add_entry(
    imported: Imported, line: str, variables: dict[str, str], system: bool, timezone: str
) -> list[str | None]:
    time_fields = 2 if line.lower().split()[0] == "@every" else 1 if line.startswith("@") else 5
    *fields, rest = line.split(maxsplit=time_fields + system)
    if len(fields) < time_fields + system:
        user = ", a user" if system else ""
        raise InputError(f"expected five time fields or an @alias{user}, and then a command.")
    if fields[0].lower() == "@reboot":
        return ["@reboot is left out: a cluster has no one moment of booting."]

    command, stdin = _split_at_percent(rest)
    if not command:
        raise InputError("the command is empty.")
    environment = {name: value for name, value in variables.items() if name not in ("CRON_TZ", "SHELL")}
    extras: dict[str, Any] = {"stdin": stdin, "env": environment, "shell": variables.get("SHELL")}
    payload = {"command": command} | {name: value for name, value in extras.items() if value}
    imported.add(command, " ".join(fields[:time_fields]), variables.get("CRON_TZ") or timezone, "command", payload)

    notes = [_note_on_first_word(fields[-1] if system else None, command.split())]
    if command != rest.replace("\\%", "%"):
        notes.append(f"as under cron, the command ends at the first %, after {command[-30:]!r}. Write \\% to keep one.")
    return notes


def _note_on_first_word(user: str | None, words: list[str]) -> str | None:
    """Cron would take the line too, but its author may have meant another dialect."""
    if _TIME_FIELD.fullmatch(first := user or words[0]):
        return f"{first} looks like a sixth time field. A crontab has five, the minute first, so it is not read as one."
    if user:
        return f"the command will run as the worker's user, and not as {user}."
    starts_a_command = len(words) > 1 and (words[1].startswith("/") or _is_program(words[1]))
    is_a_name = re.fullmatch(r"[a-z_][a-z0-9_-]*", first)
    if _USUAL_USERS.fullmatch(first) or (is_a_name and starts_a_command and not _is_program(first)):
        return f"the command starts with {first}. If that is a user, add --system."
    return None


def _is_program(word: str) -> bool:
    return bool(_USUAL_PROGRAMS.fullmatch(word) or shutil.which(word))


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
