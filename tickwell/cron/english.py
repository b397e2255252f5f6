"""A cron expression in English."""

import re
from collections.abc import Iterable
from functools import lru_cache

from cron_descriptor import ExpressionDescriptor, Options  # type: ignore[import-untyped]

from tickwell.cron.expression import Expression

_STEP_TO_THE_END = re.compile(r"(?:\*|[0-9a-z]+|0-59|0-23|1-31|1-12)/([0-9]+)")
# For each field with steps: the unit of `@every`, the larger unit, and the sizes that it comes in.
_CYCLES = (("s", "minute", [60]), ("m", "hour", [60]), ("h", "day", [24]), ("d", "month", [30, 31]), ("", "year", [12]))


@lru_cache(maxsize=1024)
def describe(expression: Expression) -> str:
    days = sorted(int(item) for item in expression.days if item.isdigit())
    values = (expression.seconds, expression.minutes, expression.hours, days, expression.months)
    fields, notes = list(expression.fields[:5]), []
    for place, (unit, larger, sizes) in enumerate(_CYCLES):
        items = fields[place].split(",")
        steps = [int(match[1]) for item in items if (match := _STEP_TO_THE_END.fullmatch(item))]
        # cron-descriptor would call these "every 45 minutes", which they are not.
        if uneven := [step for step in steps if any(size % step for size in sizes)]:
            fields[place] = ",".join([*map(str, values[place]), *(["l"] if "l" in items else [])])
            if unit and len(items) == 1:
                notes.append(f"a step starts again each {larger}; for even gaps, write @every {uneven[0]}{unit}")
        elif place < 3 and len(values[place]) == 1:
            fields[place] = str(values[place][0])
    if expression.looks_like_quartz:
        notes.append("day 1 is Monday here, but Sunday in Quartz and AWS; names such as mon-fri are the same in all")
    return _sentence(expression, *fields) + "".join(f" ({note})" for note in notes)


def _sentence(expression: Expression, second: str, minute: str, hour: str, day: str, month: str) -> str:
    def words(day: str, weekday: str) -> str:
        options = Options()
        options.use_24hour_time_format, options.locale_code = True, "en_US"
        fields = " ".join([second, minute, hour, day, month, weekday]).removeprefix("0 ").upper()
        return str(ExpressionDescriptor(fields, options).get_description())

    # cron-descriptor reads two day fields as "and", and cannot word L or # in a list.
    numbers = ",".join(item for item in day.split(",") if item != "l")
    day_parts = [part for part in (numbers, "l" if "L" in expression.days else "") if part]
    weekdays = _weekday_parts(expression.weekdays)
    if expression.needs_both_days:
        choices = [(part, weekday) for part in day_parts for weekday in weekdays]
    else:
        choices = [("*", "*")] if weekdays == ["*"] else [*((part, "*") for part in day_parts), ("*", weekdays[0])]
    first, *others = (words(*choice) for choice in choices)
    if others:
        first = first.replace("only on", "on")
    return "; and ".join([first, *(other[0].lower() + other[1:].replace("only on", "on") for other in others)])


def _weekday_parts(items: Iterable[str]) -> list[str]:
    """cron-descriptor reads steps and the number 7 in this field differently, so it gets plain days."""
    days = sorted(items)
    if not days[0].isdigit():
        return [f"{day[1]}L" if day.startswith("L") else day for day in days]
    if len(days) == 7:
        return ["*"]
    if len(days) > 2 and int(days[-1]) - int(days[0]) == len(days) - 1:
        return [f"{days[0]}-{days[-1]}"]
    return [",".join(days)]
