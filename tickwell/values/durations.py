"""Durations as people write them: 30, "30s", "5m", "1h30m", "7d"."""

import re
from datetime import UTC, datetime, timedelta

Duration = float | str | timedelta

# Anything longer is a mistake, and would overflow a timestamp somewhere.
LONGEST = 100 * 365 * 86400.0

_SECONDS_IN = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}
_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_PART = re.compile(rf"({_NUMBER}) *(ms|[wdhms]) *")


def to_seconds(duration: Duration) -> float:
    """Return the duration in seconds, or raise ValueError."""
    if isinstance(duration, timedelta):
        seconds = duration.total_seconds()
    elif isinstance(duration, str):
        seconds = _parse(duration.strip().lower())
    elif isinstance(duration, int | float) and not isinstance(duration, bool):
        seconds = duration
    else:
        seconds = -1
    if not 0 <= seconds <= LONGEST:
        raise ValueError(f"{duration!r} is not a duration: write 30, 30s, 5m, 2h or 7d, up to 100 years")
    return float(seconds)


def _parse(text: str) -> float:
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if not text or _PART.sub("", text):
        return -1
    return sum(float(number) * _SECONDS_IN[unit] for number, unit in _PART.findall(text))


def format_duration(seconds: float) -> str:
    """Write seconds exactly, to the millisecond, in the form that `to_seconds` reads."""
    left = round(seconds * 1000)
    text = ""
    for unit in ("d", "h", "m", "s", "ms"):
        count, left = divmod(left, round(_SECONDS_IN[unit] * 1000))
        text += f"{count}{unit}" if count else ""
    return text or "0s"


def roughly(seconds: float) -> str:
    """One unit, for reading at a glance: "4ms", "20s", "3m"."""
    if seconds < 1:
        return f"{seconds * 1000:.0f}ms"
    unit = next((unit for unit in "dhm" if seconds >= 2 * _SECONDS_IN[unit]), "s")
    return f"{seconds / _SECONDS_IN[unit]:.0f}{unit}"


def relative(instant: datetime | None, now: datetime | None = None) -> str | None:
    """Such as "3m ago" or "in 20s"."""
    if instant is None:
        return None
    seconds = (instant - (now or datetime.now(UTC))).total_seconds()
    amount = roughly(max(abs(seconds), 1))
    return f"in {amount}" if seconds > 0 else f"{amount} ago"
