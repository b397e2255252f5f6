"""The one way in for other schedulers' files, from the command and from the HTTP API."""

import re
from pathlib import Path
from typing import Literal

from tickwell.cron.zones import load_zone
from tickwell.errors import InputError
from tickwell.schedule_files.cronjobs import read_cronjobs
from tickwell.schedule_files.crontab import read_crontab
from tickwell.schedule_files.imported import Imported
from tickwell.schedule_files.vercel import read_vercel
from tickwell.values.textfiles import MEGABYTE, plain_text, read_text, too_large

ForeignFormat = Literal["crontab", "vercel", "kubernetes"]

# Manifests come with their status, and beside other kinds.
_LARGEST_MANIFESTS = 32 * MEGABYTE


def load_foreign(path: Path, encoding: str | None) -> tuple[ForeignFormat, str]:
    """What kind of file it is, and its text."""
    text = read_text(path, _LARGEST_MANIFESTS, encoding=encoding, lenient_comments=True)
    format = _format_of(path, text)
    if format != "kubernetes" and len(text) > MEGABYTE:
        raise too_large(path, MEGABYTE)
    return format, text


def read_foreign(
    path: Path,
    format: ForeignFormat,
    text: str,
    *,
    system: bool = False,
    timezone: str = "UTC",
    base_url: str | None = None,
    entrypoint: str | None = None,
    prefix: str = "",
) -> Imported:
    load_zone(timezone)
    text = plain_text(path, text)
    if format == "kubernetes":
        return read_cronjobs(path, text, timezone=timezone, entrypoint=entrypoint, prefix=prefix)
    if format == "vercel":
        return read_vercel(path, text, base_url=base_url, prefix=prefix)
    return read_crontab(path, text, system=system, timezone=timezone, prefix=prefix)


def _format_of(path: Path, text: str) -> ForeignFormat:
    if path.suffix.lower() == ".json" or text.lstrip().startswith(("{", "[")):
        is_manifest = re.search(r"""\b(apiVersion|kind)["']?\s*:""", text) and not re.search(r'"crons"\s*:\s*\[', text)
        return "kubernetes" if is_manifest else "vercel"
    # No line of a crontab starts like these.
    if re.search(r"""(?m)^[ \t{-]*["']?(apiVersion|kind)["']?[ \t]*:""", text):
        return "kubernetes"
    if re.search(r"(?m)^(schedules:|\[\[schedules\]\])", text):
        raise InputError(f"{path} holds Tickwell's own schedules. Use `tickwell schedules apply`.")
    return "crontab"
