"""Limits that hold across all workers."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from tickwell.errors import InputError
from tickwell.values.checks import check_count, check_duration, check_text

_UNITS = {"second": "s", "sec": "s", "minute": "m", "min": "m", "hour": "h", "day": "d"}


@dataclass(frozen=True)
class Limit:
    """At most `most` (a count, or a rate such as "50/s") for each value of `per`: "org", or a payload field."""

    most: int | str
    _: KW_ONLY
    per: str | None = None

    def __post_init__(self) -> None:
        if self.per is not None:
            check_owner_field("per", self.per)


def check_owner_field(name: str, field: str) -> str:
    if "=" in check_text(name, field, 100):
        raise InputError(f'{name} must be "org" or the name of a payload field, not {field!r}.')
    return field


@dataclass(frozen=True)
class Rate:
    seconds_apart: float
    per: str | None


def concurrency_rules(concurrency: int | Limit | Sequence[int | Limit]) -> dict[str, Any]:
    """The limits in the form that `tickwell.take_jobs` takes."""
    rules: dict[str, Any] = {}
    for given in concurrency if isinstance(concurrency, list | tuple) else [concurrency]:
        most, per = (given.most, given.per) if isinstance(given, Limit) else (given, None)
        scope, name = (rules, "total") if per is None else (rules.setdefault("per", {}), per)
        scope[name] = min(check_count("concurrency", most), scope.get(name, most))
    return rules


def parse_rate(rate_limit: str | Limit) -> Rate:
    text, per = (rate_limit.most, rate_limit.per) if isinstance(rate_limit, Limit) else (rate_limit, None)
    match = re.fullmatch(r"\s*([1-9][0-9]{0,8})\s*/\s*([1-9][0-9]*)?\s*([a-z]+)\s*", str(text).lower())
    if not match:
        raise InputError(f'rate_limit must read like "50/s", "100/m" or "5/10s", not {text!r}.')
    count, periods, unit = match.groups()
    period = check_duration("rate_limit", f"{periods or 1}{_UNITS.get(unit.removesuffix('s'), unit)}")
    return Rate(period / int(count), per)
