"""Reading a cron expression into the values that each field allows.

croniter is not given the user's text: it reads `9-9` as `*`, puts seconds last, and accepts 31 February.
"""

import re
from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from tickwell.errors import InputError


class CronError(InputError):
    """A cron expression or time zone that cannot be used."""

    code = "INVALID_CRON"


class Field(NamedTuple):
    name: str
    low: int
    high: int
    words: tuple[str, ...] = ()


_SECOND, _MINUTE, _HOUR = Field("second", 0, 59), Field("minute", 0, 59), Field("hour", 0, 23)
_DAY = Field("day of month", 1, 31)
_MONTH = Field("month", 1, 12, ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"))
_WEEKDAY = Field("day of week", 0, 7, ("sun", "mon", "tue", "wed", "thu", "fri", "sat"))

_ALIASES = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}


@dataclass(frozen=True, eq=False)
class Expression:
    # Six fields in lower case, seconds first.
    fields: tuple[str, ...]
    seconds: tuple[int, ...]
    minutes: tuple[int, ...]
    hours: tuple[int, ...]
    months: tuple[int, ...]
    # Single items in croniter's spelling, such as "15", "L", "15W", "L5" and "1#2".
    days: frozenset[str]
    weekdays: frozenset[str]
    needs_both_days: bool
    follows_real_time: bool
    # It has Quartz's `?`, and numbers for days of the week, which Quartz counts from Sunday as 1.
    looks_like_quartz: bool

    def times_before(self, second_of_day: int) -> int:
        """How many of a matching day's times come before this second."""
        hour, minute, second = second_of_day // 3600, second_of_day // 60 % 60, second_of_day % 60
        count = bisect_left(self.hours, hour) * len(self.minutes) * len(self.seconds)
        if hour in self.hours:
            count += bisect_left(self.minutes, minute) * len(self.seconds)
            if minute in self.minutes:
                count += bisect_left(self.seconds, second)
        return count

    def time_at(self, place: int) -> int:
        """The second of the day of a matching day's time number `place`, counted from 0."""
        place, second = divmod(place, len(self.seconds))
        hour, minute = divmod(place, len(self.minutes))
        return self.hours[hour] * 3600 + self.minutes[minute] * 60 + self.seconds[second]


@lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    fields = _split(text)
    second, minute, hour, day, month, weekday = fields
    days, weekdays = _days(day), _weekdays(weekday)
    if not all(item.isdigit() for item in weekdays) and day != "*":
        raise _refused(_WEEKDAY, weekday, "dialects disagree on # and L beside a day of month; make that *")
    if any(item.endswith("W") for item in days) and weekday != "*":
        raise _refused(_DAY, day, "dialects disagree on W beside a day of week; make that *")
    return Expression(
        fields=fields,
        seconds=_values(_SECOND, second),
        minutes=_values(_MINUTE, minute),
        hours=_values(_HOUR, hour),
        months=_values(_MONTH, month),
        days=days,
        weekdays=weekdays,
        needs_both_days=day.startswith("*") or weekday.startswith("*"),
        follows_real_time=minute.startswith("*") or hour.startswith("*"),
        looks_like_quartz="?" in text and "0" not in weekday and bool(re.search(r"(^|[,-])[1-7]", weekday)),
    )


def _split(text: str) -> tuple[str, ...]:
    plain = text.strip().lower()
    _refuse_other_dialects(text.strip())
    if plain.startswith("@") and plain not in _ALIASES:
        raise CronError(f"{text.strip()[:40]!r} is not a schedule. Use one of {', '.join(_ALIASES)}, @every 90m.")
    fields = _ALIASES.get(plain, plain).split()
    if len(fields) == 7 or (len(fields) == 6 and re.match(r"[0-9]{4}", fields[5])):
        raise CronError("Cron expressions have no year field here. Give the schedule a start and an end instead.")
    if len(fields) not in (5, 6):
        raise CronError(
            "A cron expression has five fields (minute, hour, day of month, month, day of week), "
            f"or six with seconds first; this one has {len(fields)}."
        )
    fields = ["0", *fields][-6:]
    return tuple("*" if field == "?" and place in (3, 5) else field for place, field in enumerate(fields))


def _refuse_other_dialects(text: str) -> None:
    if match := re.match(r"((?:CRON_)?TZ)\s*=\s*(\S*)", text, re.IGNORECASE | re.ASCII):
        raise CronError(
            f"The time zone is no part of the expression here. Leave {match[1]}= out, "
            f"and give {match[2][:60]!r} as the timezone option (--timezone)."
        )
    if match := re.match(r"(cron|rate|at)\s*\(", text, re.IGNORECASE | re.ASCII):
        advice = {
            "cron": "Write its first five fields alone, with names for the days of the week, as in 0 9 ? * mon-fri",
            "rate": "Write an interval, as in @every 5m",
            "at": "To run a job once, enqueue it with run_at",
        }
        raise CronError(f"{text[:40]!r} is in the dialect of AWS EventBridge. {advice[match[1].lower()]}.")


def _days(text: str) -> frozenset[str]:
    if match := re.fullmatch(r"(l|[0-9]+)w", text):
        day = "L" if match[1] == "l" else _number(_DAY, match[1])
        if day in (29, 30, 31):
            raise _refused(_DAY, text, "dialects disagree on this in shorter months; use LW for the last weekday")
        return frozenset([f"{day}W"])
    if re.search(r"w|l[^,]|[^,]l", text):
        raise _refused(_DAY, text, "L may stand in a list, and W only alone, as in 15W or LW")
    numbers = [item for item in text.split(",") if item != "l"]
    days = _values(_DAY, ",".join(numbers)) if numbers else ()
    return frozenset([*map(str, days), *(["L"] if "l" in text else [])])


def _weekdays(text: str) -> frozenset[str]:
    if "#" in text or "l" in text:
        return frozenset(_weekday_of_the_month(item, text) for item in text.split(","))
    return frozenset(str(day % 7) for day in _values(_WEEKDAY, text))


def _weekday_of_the_month(item: str, text: str) -> str:
    if match := re.fullmatch(r"(\w+)#([0-9]+)", item):
        if match[2] not in ("1", "2", "3", "4", "5"):
            raise _refused(_WEEKDAY, item, "the number after # must be from 1 to 5")
        return f"{_number(_WEEKDAY, match[1]) % 7}#{match[2]}"
    if match := re.fullmatch(r"(\w+)l", item):
        return f"L{_number(_WEEKDAY, match[1]) % 7}"
    raise _refused(_WEEKDAY, text, "# and L must follow one day, and stand alone or with their like, as in mon#2,5L")


def _values(field: Field, text: str) -> tuple[int, ...]:
    values: set[int] = set()
    for item in set(text.split(",")):
        span, slash, step = item.partition("/")
        if slash and not re.fullmatch(r"0*[1-9][0-9]{0,5}", step):
            raise _refused(field, item, "a step must be a whole number above zero")
        if span == "*":
            first, last = field.low, field.high
        else:
            start, dash, end = span.partition("-")
            first = _number(field, start)
            last = _number(field, end) if dash else field.high if slash else first
            if field is _WEEKDAY and end == "sun" and first > 0:
                last = 7
            if first > last:
                raise _refused(field, item, "a range must run from low to high; write two ranges instead")
        values.update(range(first, last + 1, int(step or 1)))
    return tuple(sorted(values))


def _number(field: Field, text: str) -> int:
    if text in field.words:
        return field.words.index(text) + field.low
    if re.fullmatch(r"[0-9]{1,6}", text) and field.low <= int(text) <= field.high:
        return int(text)
    if re.match(r"[rh](\(|$)", text):
        raise _refused(field, text, "random and hashed values are not supported; give the schedule a jitter instead")
    names = f", or {field.words[0]} to {field.words[-1]}" if field.words else ""
    raise _refused(field, text, f"write a number from {field.low} to {field.high}{names}")


def _refused(field: Field, text: str, advice: str) -> CronError:
    return CronError(f"Bad {field.name} {text[:40]!r} in the cron expression: {advice}.")
