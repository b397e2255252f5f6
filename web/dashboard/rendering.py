"""Templates, with everything escaped, and the headers that every page carries."""

import json
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from tickwell import __version__
from tickwell.clients.step_texts import has_no_time
from tickwell.values.durations import format_duration, relative, roughly
from tickwell.values.terminal import defuse
from tickwell.web.dashboard import charts
from tickwell.web.root_path import root_of

SECURITY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def link(path: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given, errors='replace')}" if given else path


class _Rooted(str):
    """An address that has the root in it already."""


def _link_under(root: str, path: str, /, **query: object) -> str:
    """What templates know as `link`. Every address in a page goes through it."""
    return _Rooted(link(path if isinstance(path, _Rooted) or path.startswith("#") else root + path, **query))


def _utc(instant: datetime) -> str:
    return f"{instant.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def _precisely(seconds: float) -> str:
    """Like `roughly`, with a decimal where one digit alone would hide a change."""
    if seconds < 1:
        return roughly(seconds)
    amount, unit = next(
        (seconds / size, unit) for size, unit in ((3600, "h"), (60, "m"), (1, "s")) if seconds >= 2 * size or size == 1
    )
    return f"{round(amount, 1 if amount < 10 else 0):g}{unit}"


def _rate(a_minute: float) -> str:
    for amount, unit in ((a_minute / 60, "s"), (a_minute, "min"), (a_minute * 60, "h"), (a_minute * 1440, "day")):
        if amount >= 1 or (amount and unit == "day"):
            return f"{round(amount, 1 if amount < 10 else 0):,g}/{unit}"
    return "0"


def _share(part: float) -> str:
    """Only none is 0 %, and only all is 100 %."""
    percent = min(max(100 * part, 0.1), 99.9) if 0 < part < 1 else 100 * part
    return f"{round(percent, 0 if 10 <= percent <= 99 else 1):g} %"


_templates = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals.update(charts=charts, has_no_time=has_no_time, version=__version__)
_templates.filters.update(
    relative=relative,
    roughly=roughly,
    duration=format_duration,
    precisely=_precisely,
    rate=_rate,
    share=_share,
    defuse=defuse,
    utc=_utc,
    number="{:,}".format,
    pretty=lambda value, indent=2: json.dumps(value, indent=indent, ensure_ascii=False),
)


def render(request: Request, template: str, status: int = 200, /, **context: Any) -> HTMLResponse:
    context = {"visit": None, "link": partial(_link_under, root_of(request)), **context}
    page = _templates.get_template(f"{template}.html").render(context)
    return HTMLResponse(page.encode(errors="replace"), status)
