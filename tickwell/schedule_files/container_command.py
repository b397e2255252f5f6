"""A container's command, arguments and variables, as the payload of a `command` job."""

import re
import shlex
from dataclasses import dataclass
from typing import Any

from tickwell.errors import InputError
from tickwell.schedule_files.cronjob_shapes import Container, Source
from tickwell.schedule_files.imported import note_on_variable
from tickwell.values.variables import SHELL_NAME, is_withheld

# Kubernetes replaces these before any shell sees them. `$$` is one dollar sign.
_REFERENCE = re.compile(r"(\$\$|\$\([^)]*\))")
_OF_A_SERVICE = re.compile(r"_SERVICE_(HOST|PORT)")
# Linux's limit on one argument or variable. The whole shell line is one argument.
_LONGEST = 128 * 1024


@dataclass(frozen=True)
class _Later:
    """A value that only the worker knows, as the shell reads it."""

    shell: str


_Text = list[str | _Later]


def command_payload(container: Container, entrypoint: list[str] | None, notes: list[str]) -> dict[str, Any]:
    variables = _Variables(container, notes)
    words = [variables.expand(word) for word in container.command + container.args]
    if not container.command:
        if entrypoint is None or not container.args:
            way_out = "Add its command, or give --entrypoint." if container.args else "Add its command."
            raise InputError(f"it has no command, and only its image knows what it would run. {way_out}")
        words[:0] = [[word] for word in entrypoint]

    literal, computed = variables.split()
    if computed:
        assignments: list[_Text] = [[f"{name}=", *text] for name, text in computed.items()]
        words = [["/usr/bin/env"], *assignments, *words]
    # Without `exec`, the shell's own `echo` or `time` would stand in for the program.
    line = " ".join(["exec", *map(_quoted, words)])
    if container.working_dir:
        line = f"cd {shlex.quote(container.working_dir)} && {line}"
    if len(line.encode(errors="replace")) >= _LONGEST:
        raise InputError("its command and arguments come to over 128 KB. Put them in a script.")
    if any("\ufffd" in text for text in (line, *literal.values())):
        raise InputError("its command or variables hold a character that is not UTF-8. Give --encoding.")
    extras = {"env": literal, "secret_env": variables.secrets}
    return {"command": line} | {name: value for name, value in extras.items() if value}


class _Variables:
    def __init__(self, container: Container, notes: list[str]) -> None:
        self.secrets: dict[str, str] = {}
        self._notes = notes
        self._has_unlisted = bool(container.env_from)
        self._given: dict[str, _Text] = {}
        self._elsewhere: dict[str, _Text] = {}
        if container.env_from:
            notes.append(
                "envFrom is left out: give the workers its variables. "
                "Commands do not inherit DATABASE_URL or REDIS_URL, so name those in env."
            )
        for variable in container.env:
            name, text = variable.name, self.expand(variable.value)
            for earlier in (self._given, self._elsewhere, self.secrets):
                earlier.pop(name, None)
            if variable.value_from is not None:
                self._take_from(name, variable.value_from)
                continue
            self._given[name] = text
            if _is_literal(text) and (note := note_on_variable(name)):
                notes.append(note)

    def expand(self, written: str) -> _Text:
        text: _Text = []
        for place, piece in enumerate(_REFERENCE.split(written)):
            text += [piece] if place % 2 == 0 else ["$"] if piece == "$$" else self._value_of(piece[2:-1])
            # Variables that each repeat the last one would double without end.
            if len(text) > _LONGEST // 8:
                raise InputError("its variables refer to one another too often.")
        if sum(len(part) for part in text if isinstance(part, str)) >= _LONGEST:
            raise InputError("an argument or variable comes to over 128 KB. Put it in a file.")
        return [part for part in text if part]

    def split(self) -> tuple[dict[str, str], dict[str, _Text]]:
        """Those that a payload's `env` can hold, and the others."""
        literal = {
            name: "".join(map(str, text))
            for name, text in self._given.items()
            if _is_literal(text) and re.fullmatch(SHELL_NAME, name)
        }
        return literal, {name: text for name, text in self._given.items() if name not in literal}

    def _take_from(self, name: str, source: Source) -> None:
        if not re.fullmatch(SHELL_NAME, name):
            raise InputError(f"the variable {name} has a valueFrom, and a name that a shell cannot pass on.")
        key = source.secret_key_ref
        if (key and not key.optional) or is_withheld(name):
            secret = re.sub("[^A-Z0-9]", "_", (f"{key.name}_{key.key}" if key else name).upper())[-100:]
            self.secrets[name] = secret
            self._notes.append(f"the value of {name} is left out: set TICKWELL_SECRET_{secret} on the workers.")
        else:
            self._notes.append(f"the value of {name} is left out: set {name} on the workers.")
        self._elsewhere[name] = [_if_set(name) if key and key.optional else _Later(f'"${{{name}?}}"')]

    def _value_of(self, name: str) -> _Text:
        if (known := self._given.get(name, self._elsewhere.get(name))) is not None:
            return known
        if re.fullmatch(SHELL_NAME, name) and (self._has_unlisted or _OF_A_SERVICE.search(name)):
            self._notes.append(f"$({name}) is filled in if the worker has that variable, and else stays as it is.")
            return [_if_set(name)]
        return [f"$({name})"]


def _if_set(name: str) -> _Later:
    return _Later(f'"${{{name}-\\$({name})}}"')


def _is_literal(text: _Text) -> bool:
    return all(isinstance(part, str) for part in text)


def _quoted(text: _Text) -> str:
    if _is_literal(text):
        return shlex.quote("".join(map(str, text)))
    return "".join(shlex.quote(part) if isinstance(part, str) else part.shell for part in text)
