"""From the wall times that an expression matches to instants, across daylight saving.

Instants are Unix seconds here, and wall times are the same count on the zone's own clock.
"""

from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

from tickwell.cron.calendar_days import ever_fires, matching_days
from tickwell.cron.expression import CronError, parse
from tickwell.cron.zones import DAY, load_zone, offsets_around

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_DAY = _EPOCH.toordinal()
_SECOND = timedelta(seconds=1)
_DAYS = range(date(2, 1, 1).toordinal() - _EPOCH_DAY, date(9999, 11, 1).toordinal() - _EPOCH_DAY)


class _Run(NamedTuple):
    """The ticks at `midnight` plus each of the expression's times of day numbered `places`."""

    midnight: int
    places: range


class Cron:
    """A cron expression in a time zone. Ticks are returned in UTC."""

    def __init__(self, expression: str, timezone: str = "UTC") -> None:
        if not isinstance(expression, str) or not isinstance(timezone, str) or len(expression) > 1000:
            raise CronError("A cron expression and its time zone must be text, of at most 1,000 characters.")
        self.expression = expression
        self.timezone = timezone
        self._parsed = parse(expression)
        self._zone = load_zone(timezone)
        if not ever_fires(self._parsed):
            raise CronError(f"The cron expression {expression!r} never fires: no such day of month in that month.")

    def __repr__(self) -> str:
        return f"Cron({self.expression!r}, {self.timezone!r})"

    def next_after(self, instant: datetime) -> datetime:
        since = _floor(instant) + 1
        for day in range(max(since // DAY, _DAYS.start), _DAYS.stop):
            for run in self._runs(max(since, day * DAY), (day + 1) * DAY):
                return self._tick(run, 0)
        raise CronError(f"{self!r} has no tick after {instant}.")

    def ticks_after(self, instant: datetime) -> Iterator[datetime]:
        while True:
            yield (instant := self.next_after(instant))

    def last_before(self, instant: datetime) -> datetime:
        until = _ceiling(instant)
        for day in range(min(until // DAY, _DAYS[-1]), _DAYS.start, -1):
            for run in reversed(list(self._runs(day * DAY, min(until, (day + 1) * DAY)))):
                return self._tick(run, -1)
        raise CronError(f"{self!r} has no tick before {instant}.")

    def count_between(self, start: datetime, end: datetime) -> int:
        """How many ticks lie from `start` to just before `end`. The cost goes by days, not by ticks."""
        since, until = _ceiling(start), _ceiling(end)
        return sum(
            len(run.places)
            for day in range(max(since // DAY, _DAYS.start), min(until // DAY + 1, _DAYS.stop))
            for run in self._runs(max(since, day * DAY), min(until, (day + 1) * DAY))
        )

    def describe(self) -> str:
        """The expression in English."""
        from tickwell.cron.english import describe

        return describe(self._parsed)

    def _tick(self, run: _Run, place: int) -> datetime:
        return _EPOCH + _SECOND * (run.midnight + self._parsed.time_at(run.places[place]))

    def _runs(self, since: int, until: int) -> Iterator[_Run]:
        """The ticks, in order, of a span within one UTC day."""
        change, before, after = offsets_around(self._zone, since // DAY)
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


def _floor(instant: datetime) -> int:
    if instant.utcoffset() is None:
        raise CronError("The instant needs a time zone, as in datetime.now(UTC).")
    return (instant - _EPOCH) // _SECOND


def _ceiling(instant: datetime) -> int:
    return _floor(instant) + bool(instant.microsecond)
