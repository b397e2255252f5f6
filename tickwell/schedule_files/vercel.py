"""Reading the crons of a vercel.json into `http` schedules."""

import json
import re
from pathlib import Path
from typing import Any

from tickwell.errors import InputError
from tickwell.schedule_files.imported import Imported
from tickwell.values.textfiles import bad_line, bad_syntax


def read_vercel(path: Path, text: str, *, base_url: str | None, prefix: str) -> Imported:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise bad_syntax(path, text, error.lineno, f"this is not JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} nests too deeply, or holds too long a number.") from None
    crons = document.get("crons") if isinstance(document, dict) else None
    if not isinstance(crons, list):
        raise InputError(f'{path} has no "crons" list.')
    if not re.fullmatch(r"https?://[^/\s?#@]+[^\s?#]*", base_url or ""):
        raise InputError("A vercel.json needs --base-url, such as https://example.com.")

    imported = Imported(prefix)
    for place, entry in enumerate(crons):
        try:
            _add_cron(imported, entry, str(base_url).rstrip("/"))
        except InputError as error:
            raise bad_line(path, _line_of_cron(text, place), error) from None
    return imported


def _add_cron(imported: Imported, entry: Any, base_url: str) -> None:
    route, schedule = (entry.get(key) if isinstance(entry, dict) else None for key in ("path", "schedule"))
    if not isinstance(route, str) or not isinstance(schedule, str) or not route.strip().startswith("/"):
        raise InputError('a cron needs a "path" that starts with / and a "schedule".')
    payload = {
        "url": base_url + route.strip(),
        "method": "GET",
        "headers": {"user-agent": "vercel-cron/1.0", "x-vercel-cron-schedule": " ".join(schedule.split())},
        "bearer_secret": "CRON",
    }
    imported.add(route.strip(), schedule, "UTC", "http", payload)  # Vercel knows no other zone.


def _line_of_cron(text: str, place: int) -> int:
    start = re.search(r'"crons"\s*:\s*\[\s*', text)
    offset = start.end() if start else 0
    try:
        for _ in range(place):
            _, end = json.JSONDecoder().raw_decode(text, offset)
            offset = len(text) - len(text[end:].lstrip(", \t\n"))
    except ValueError:
        pass  # Some other "crons" came first. The line is then only near.
    return text.count("\n", 0, offset) + 1
