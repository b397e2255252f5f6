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
from tickwell.values.durations import format_duration, relative, roughly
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


_templates = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals.update(charts=charts, version=__version__)
_templates.filters.update(
    relative=relative,
    roughly=roughly,
    duration=format_duration,
    utc=_utc,
    number="{:,}".format,
    pretty=lambda value, indent=2: json.dumps(value, indent=indent, ensure_ascii=False),
)


def render(request: Request, template: str, status: int = 200, /, **context: Any) -> HTMLResponse:
    context = {"visit": None, "link": partial(_link_under, root_of(request)), **context}
    page = _templates.get_template(f"{template}.html").render(context)
    return HTMLResponse(page.encode(errors="replace"), status)
