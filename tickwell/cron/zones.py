"""Time zones from the tzdata package. The system's own data differs from host to host."""

import difflib
from bisect import bisect_left
from datetime import datetime, timedelta
from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tickwell.cron.expression import CronError

DAY = 86400


class Offsets(NamedTuple):
    """A zone's offset is `before` until the Unix second `change`, and `after` from then on."""

    change: int
    before: int
    after: int


@cache
def _names() -> dict[str, str]:
    return {name.lower(): name for name in files("tzdata").joinpath("zones").read_text().split()}


def zone_names() -> list[str]:
    return sorted(_names().values())


@lru_cache(maxsize=1024)
def load_zone(name: str) -> ZoneInfo:
    known = _names().get(name.strip().lower())
    if known is None:
        near = difflib.get_close_matches(name[:60].lower(), _names(), n=1, cutoff=0.8)
        advice = f"Did you mean {_names()[near[0]]}?" if near else "Use an IANA name such as Europe/Berlin."
        raise CronError(f"Unknown time zone {name[:60]!r}. {advice}")
    with files("tzdata.zoneinfo").joinpath(known).open("rb") as data:
        return ZoneInfo.from_file(data, key=known)


@lru_cache(maxsize=16384)
def offsets_around(zone: ZoneInfo, day: int) -> Offsets:
    """Covers a UTC day, counted from 1970, and the one before. No zone changes twice in that time."""

    def offset(second: int) -> int:
        return int((datetime.fromtimestamp(second, zone).utcoffset() or timedelta()).total_seconds())

    seconds = range((day - 1) * DAY, (day + 1) * DAY)
    before, after = offset(seconds[0]), offset(seconds[-1])
    place = 0 if before == after else bisect_left(seconds, True, key=lambda second: offset(second) == after)
    return Offsets(seconds[place], before, after)
