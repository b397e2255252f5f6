"""`@every 90m`: the multiples of an interval since the Unix epoch, so no node, zone or restart moves them."""

import re
from dataclasses import dataclass

from tickwell.cron.expression import CronError
from tickwell.values.durations import to_seconds

_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


@dataclass(frozen=True)
class Interval:
    """Instants are Unix seconds, and a span holds its start but not its end."""

    seconds: int

    def first_in(self, since: int, until: int) -> int | None:
        tick = since + -since % self.seconds
        return tick if tick < until else None

    def last_in(self, since: int, until: int) -> int | None:
        tick = (until - 1) // self.seconds * self.seconds
        return tick if tick >= since else None

    def count_in(self, since: int, until: int) -> int:
        return len(range(since + -since % self.seconds, until, self.seconds))

    def describe(self) -> str:
        unit = next(unit for unit, size in _UNITS.items() if self.seconds % size == 0)
        count = self.seconds // _UNITS[unit]
        words = f"Every {unit}" if count == 1 else f"Every {count:,} {unit}s"
        return f"{words}, at 00:00 UTC" if unit == "day" else words


def parse_interval(text: str) -> Interval | None:
    """None if the text is another kind of expression."""
    if not (match := re.fullmatch(r"\s*@every(?:\s+(.*?))?\s*", text, re.IGNORECASE | re.DOTALL)):
        return None
    try:
        # 1.1h is a whole number of seconds, but not as a float.
        seconds = round(to_seconds(match[1] or ""), 6)
    except ValueError:
        raise CronError(
            f"{text.strip()[:40]!r} needs an interval of up to 100 years, as in @every 90s, 1h30m or 2d. "
            "For months, write a cron expression."
        ) from None
    if seconds < 1 or seconds % 1:
        raise CronError(f"The interval of {text.strip()[:40]!r} must be a whole number of seconds, and at least one.")
    return Interval(int(seconds))
