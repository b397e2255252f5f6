"""Printing for people and for programs. Nothing that a user wrote is read as markup or an escape sequence."""

import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any

from cyclopts import Parameter
from pydantic_core import to_json
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tickwell.values.terminal import defuse

Json = Annotated[bool, Parameter(name="--json", help="Print JSON.")]

# Into a pipe, a row stays on one line.
console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 1000)

_STATUS_STYLES = {"done": "green", "running": "cyan", "failed": "yellow", "dead": "bold red", "pending": ""}


def print_json(value: Any) -> None:
    print(to_json(value, indent=2, ensure_ascii=True).decode())


def text(value: object, style: str = "") -> Text:
    if isinstance(value, Text):
        return value
    if isinstance(value, datetime):
        value = value.astimezone(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    return Text("-", "dim") if value is None else Text(defuse(str(value)), style)


def status_text(status: str) -> Text:
    return text(status, _STATUS_STYLES.get(status, "dim"))


def say(message: object = "", style: str = "") -> None:
    console.print(text(message, style), soft_wrap=True)


def print_table(headings: Sequence[str] | None, rows: Iterable[Sequence[object]]) -> None:
    """With no headings, the first column names what the second holds."""
    table = Table(box=None, pad_edge=False, show_header=headings is not None, header_style="bold")
    for place, heading in enumerate(headings or ("", "")):
        table.add_column(heading, overflow="fold", style="dim" if headings is None and place == 0 else "")
    for row in rows:
        table.add_row(*map(text, row))
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))
