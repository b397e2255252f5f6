"""From the wall times that an expression matches to instants, across daylight saving.

Instants are Unix seconds here, and wall times are the same count on the zone's own clock.
"""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tickwell.cron.calendar_days import matching_days
from tickwell.cron.expression import Expression
from tickwell.cron.zones import DAY, offsets_around

_EPOCH_DAY = date(1970, 1, 1).toordinal()


class _Run(NamedTuple):
    """The ticks at `midnight` plus each of the expression's times of day numbered `places`."""

    midnight: int
    places: range


class WallClock:
    """A span holds its start but not its end. The cost goes by days, not by ticks."""

    def __init__(self, parsed: Expression, zone: ZoneInfo) -> None:
        self._parsed = parsed
        self._zone = zone

    def first_in(self, since: int, until: int) -> int | None:
        for day in _days(since, until):
            for run in self._runs(day, since, until):
                return run.midnight + self._parsed.time_at(run.places[0])
        return None

    def last_in(self, since: int, until: int) -> int | None:
        for day in reversed(_days(since, until)):
            for run in reversed(list(self._runs(day, since, until))):
                return run.midnight + self._parsed.time_at(run.places[-1])
        return None

    def count_in(self, since: int, until: int) -> int:
        return sum(len(run.places) for day in _days(since, until) for run in self._runs(day, since, until))

    def describe(self) -> str:
        from tickwell.cron.english import describe

        return describe(self._parsed)

    def _runs(self, day: int, since: int, until: int) -> Iterator[_Run]:
        """The ticks, in order, of the part of a span that lies in one UTC day."""
        since, until = max(since, day * DAY), min(until, (day + 1) * DAY)
        change, before, after = offsets_around(self._zone, day)
        yield from self._runs_at(before, since, min(until, change))
        resume = change
        if not self._parsed.follows_real_time:
            if after < before:
                resume += before - after  # Repeated times ran on the first pass.
            elif since <= change < until and any(self._runs_at(before, change, change + after - before)):
                yield _Run(change - self._parsed.time_at(0), range(1))  # Skipped times run once, now.
                resume += 1
        yield from self._runs_at(after, max(since, resume), until)

    def _runs_at(self, offset: int, since: int, until: int) -> Iterator[_Run]:
        if since >= until:
            return
        for wall_day in range((since + offset) // DAY, (until - 1 + offset) // DAY + 1):
            day = date.fromordinal(_EPOCH_DAY + wall_day)
            if day.day in matching_days(self._parsed, day.year, day.month):
                midnight, before = wall_day * DAY - offset, self._parsed.times_before
                if places := range(before(max(since - midnight, 0)), before(min(until - midnight, DAY))):
                    yield _Run(midnight, places)


def _days(since: int, until: int) -> range:
    return range(since // DAY, (until - 1) // DAY + 1)
