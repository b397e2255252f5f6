"""The files of `schedules apply` and `schedules export`: a list named `schedules`, in TOML or YAML."""

import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import tomli_w

from tickwell.clients.schedule_definition import Definition, check_definition
from tickwell.errors import InputError
from tickwell.schedule_files.plain_yaml import dump_yaml, load_yaml
from tickwell.values.textfiles import MEGABYTE, bad_line, bad_syntax, read_text

Format = Literal["toml", "yaml"]

_LARGEST = 32 * MEGABYTE
_TOML_HEADER = re.compile(r"\s*\[\[\s*schedules\s*\]\]")


def read_schedules(path: Path) -> list[Definition]:
    """The definitions as written, each of them checked."""
    text = read_text(path, _LARGEST)
    suffix = path.suffix.lower()
    is_toml = suffix == ".toml" or (suffix not in (".yaml", ".yml") and re.search(r"\[\[|schedules\s*=", text))
    document, lines = _load_toml(path, text) if is_toml else load_yaml(path, text)
    entries = document.get("schedules") if isinstance(document, dict) else None
    if not isinstance(entries, list) or len(document) > 1:
        strays = [key for key in document if key != "schedules"] if isinstance(document, dict) else []
        raise InputError(
            f"{path} must hold one thing, a list named schedules{f', and not {strays[0]!r}' if strays else ''}. "
            "`tickwell schedules export` shows how."
        )

    names = set()
    for place, entry in enumerate(entries):
        try:
            name = check_definition(_with_payload(entry))["name"]
            if name in names:
                raise InputError(f"The name {name} is used twice.")
            names.add(name)
        except InputError as error:
            if len(lines) == len(entries):
                raise bad_line(path, lines[place], error) from None
            raise InputError(f"{path}, schedule {place + 1}: {error}") from None
    return entries


def write_schedules(definitions: Sequence[Definition], format: Format) -> str:
    if format == "yaml":
        return dump_yaml({"schedules": list(definitions)})
    return "\n".join(map(_toml_entry, definitions)) or "schedules = []\n"


def _load_toml(path: Path, text: str) -> tuple[Any, list[int]]:
    try:
        document = tomllib.loads(text)
    except ValueError as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        problem, line = (found[1], int(found[2])) if found else (error, text.count("\n") + 1)
        raise bad_syntax(path, text, line, f"{problem}.") from None
    except RecursionError:
        raise InputError(f"{path} nests too deeply.") from None
    return document, [number for number, line in enumerate(text.split("\n"), 1) if _TOML_HEADER.match(line)]


def _with_payload(entry: Any) -> Definition:
    if not isinstance(entry, dict):
        raise InputError("A schedule must be a table of fields, such as name, job_type and cron.")
    if "payload_json" in entry and "payload" not in entry:
        try:
            entry["payload"] = json.loads(entry.pop("payload_json"))
        except (TypeError, ValueError, RecursionError):
            raise InputError("payload_json must be JSON, in a string.") from None
    return entry


def _toml_entry(definition: Definition) -> str:
    try:
        table = tomli_w.dumps({"schedules": definition})
    except TypeError:  # TOML has no null.
        fields = {name: value for name, value in definition.items() if name != "payload"}
        table = tomli_w.dumps({"schedules": fields | {"payload_json": json.dumps(definition["payload"])}})
    return table.replace("[schedules]", "[[schedules]]", 1)
