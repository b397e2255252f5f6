"""Which calendar days an expression matches. croniter answers for one item at a time, in naive time."""

from datetime import datetime, timedelta
from functools import lru_cache

from croniter import croniter

from tickwell.cron.expression import Expression

_EVERY_DAY = frozenset(range(1, 32))
_EVERY_WEEKDAY = frozenset("0123456")


@lru_cache(maxsize=8192)
def matching_days(expression: Expression, year: int, month: int) -> frozenset[int]:
    """May include days beyond the end of the month, if both fields allow every day."""
    if month not in expression.months:
        return frozenset()
    by_day = _union(
        [f"0 0 {item} * *" for item in expression.days],
        len(expression.days) >= 31 + ("L" in expression.days),
        year,
        month,
    )
    every_weekday = expression.weekdays == _EVERY_WEEKDAY
    by_weekday = _union([f"0 0 * * {item}" for item in expression.weekdays], every_weekday, year, month)
    return by_day & by_weekday if expression.needs_both_days else by_day | by_weekday


@lru_cache(maxsize=4096)
def ever_fires(expression: Expression) -> bool:
    # Twenty-eight years hold every calendar that there is.
    return any(matching_days(expression, year, month) for year in range(2028, 2056) for month in expression.months)


def _union(patterns: list[str], complete: bool, year: int, month: int) -> frozenset[int]:
    return _EVERY_DAY if complete else frozenset().union(*(_days_of(pattern, year, month) for pattern in patterns))


@lru_cache(maxsize=8192)
def _days_of(pattern: str, year: int, month: int) -> tuple[int, ...]:
    if "LW" in pattern:
        (last,) = _days_of("0 0 L * *", year, month)
        return (last - max(datetime(year, month, last).weekday() - 4, 0),)  # noqa: DTZ001
    steps = croniter(pattern, datetime(year, month, 1) - timedelta(minutes=1))  # noqa: DTZ001
    days = []
    while (day := steps.get_next(datetime)).month == month and day.year == year:
        days.append(day.day)
    return tuple(days)
