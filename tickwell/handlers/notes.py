"""What an attempt says about itself: its progress, and its last log lines. They stay in memory until a worker looks."""

import math
import re
import reprlib
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

from tickwell.errors import InputError
from tickwell.values.payloads import UNSTORABLE
from tickwell.values.redaction import redact

MOST_LINES = 100
MOST_CHARACTERS = 16_000
LONGEST_LINE = 2_000
LONGEST_MESSAGE = 200

_SECRET_FIELD = re.compile(
    r"""((?:password|passwd|secret|token|(?:api|secret|private)_?key|authorization|cookie)['"]?(?:=|(?<=['"]): ?))"""
    r"""(?:b?'[^']*'?|b?"[^"]*"?|[^\s&,;)}]+)""",
    re.IGNORECASE,
)
_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 4 * LONGEST_LINE
_brief.maxdict = _brief.maxlist = _brief.maxtuple = _brief.maxset = 30


class Step(NamedTuple):
    done: float
    total: float | None
    message: str | None
    at: float


class Line(NamedTuple):
    at: float
    level: str
    text: str


class Notes:
    """Any thread may add to them."""

    def __init__(self) -> None:
        self.changed = False
        self._step: Step | None = None
        self._lines: deque[Line] = deque()
        self._characters = 0
        self._dropped = 0
        self._lock = threading.Lock()

    def add(self, note: Step | Line) -> None:
        if isinstance(note, Step):
            self._step = note
        # Not for ever: a fork or a signal handler may find the lock held by a thread that will not go on.
        elif self._lock.acquire(timeout=0.1):
            try:
                self._lines.append(note)
                self._characters += len(note.text)
                while len(self._lines) > MOST_LINES or self._characters > MOST_CHARACTERS:
                    self._characters -= len(self._lines.popleft().text)
                    self._dropped += 1
            finally:
                self._lock.release()
        self.changed = True

    def read(self) -> tuple[Step | None, list[Line], int]:
        """The progress, the lines, and how many lines came before those."""
        with self._lock:
            self.changed = False
            return self._step, list(self._lines), self._dropped


def step(done: Any, total: Any, message: Any) -> Step:
    if not isinstance(message, str | None):
        raise InputError(f"A progress message must be text, not {reprlib.repr(message)}.")
    return Step(_amount("done", done), None if total is None else _amount("total", total), message, time.time())


def line(level: str, fields: Mapping[str, Any]) -> Line:
    """Written out at once, since the handler may change the values afterwards."""
    words = [_text(fields.get("event"))]
    words += [f"{name}={_brief.repr(value)}" for name, value in fields.items() if name not in ("event", "exc_info")]
    error = fields.get("exc_info")
    if isinstance(error, tuple):
        error = error[1]
    elif error and not isinstance(error, BaseException):
        error = sys.exception()
    text = " ".join(words)
    if isinstance(error, BaseException):
        text += "\n" + "".join(traceback.format_exception(error, limit=-5)).rstrip()
    return Line(time.time(), level, presentable(text, LONGEST_LINE))


def presentable(text: str, longest: int) -> str:
    """Secrets go before the cut, which could leave half of one."""
    text = _SECRET_FIELD.sub(r"\1***", redact(text[: 4 * longest + 1000]))
    return UNSTORABLE.sub("\ufffd", text if len(text) <= longest else text[: longest - 1] + "…")


def _text(value: object) -> str:
    return value if isinstance(value, str) else _brief.repr(value)


def _amount(name: str, value: Any) -> float:
    try:
        amount = float(value) if isinstance(value, int | float | Number) else math.nan  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        amount = math.nan
    if not 0 <= amount < math.inf:
        raise InputError(f"The progress's {name} must be a number, zero or more, not {reprlib.repr(value)}.")
    return int(amount) if amount.is_integer() and amount < 2**53 else amount
