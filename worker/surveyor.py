"""Finding out which lanes have jobs. It has a connection of its own, so a slow look delays no claim."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from tickwell.node.loop import Pulse
from tickwell.settings import Settings
from tickwell.storage.session import AsyncSession
from tickwell.worker import statements
from tickwell.worker.lanes import START, Key, Lanes, Position
from tickwell.worker.statements import Survey

_SORT_EVERY = 0.04
_SORT_BATCH = 1000


@dataclass
class _Sweep:
    """A pass over a fair lane, in search of jobs that are not yet sorted by owner."""

    since: Position = START
    took: float = 0
    rest_until: float = 0


class Surveyor:
    """`fair` maps job types to their owners' field. `interval` says how often a survey is wanted."""

    def __init__(
        self,
        settings: Settings,
        lanes: Lanes,
        job_types: list[str],
        queues: list[str] | None,
        fair: Mapping[str, str],
        interval: Callable[[], float],
        on_survey: Callable[[Survey], None],
        on_sorted: Callable[[Key], None],
    ) -> None:
        self.pulse = Pulse("surveys")
        self._lanes = lanes
        self._job_types = job_types
        self._queues = queues
        self._fair = fair
        self._interval = interval
        self._on_survey = on_survey
        self._on_sorted = on_sorted
        self._session = AsyncSession(settings, "surveys")
        self._one_at_a_time = asyncio.Lock()
        self._roused = asyncio.Event()
        self._asked = True
        self._ended_at = self._took = 0.0
        self._sweeps: dict[Key, _Sweep] = {}

    def ask(self) -> None:
        self._asked = True
        self._roused.set()

    def look_after_fair_lanes(self) -> None:
        if self._fair and not self._sweeps:
            self._roused.set()

    async def run(self) -> None:
        try:
            while True:
                self._roused.clear()
                try:
                    if time.monotonic() >= self._next_survey():
                        await self.survey()
                    pause = await self._sort(self._lanes.active(self._fair)) if self._fair else math.inf
                except Exception as error:
                    self._asked = True
                    await asyncio.sleep(self.pulse.fail(error))
                    continue
                self.pulse.succeed()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(pause, self._next_survey() - time.monotonic()) + 0.001):
                        await self._roused.wait()
        finally:
            self.pulse.retire()
            await self._session.close()

    async def survey(self) -> None:
        async with self._one_at_a_time:
            await self._session.open()
            self._asked, began = False, time.monotonic()
            found = await statements.survey_lanes(self._session, self._job_types, self._queues)
            self._ended_at = time.monotonic()
            # One slow answer, as from a cold connection or a blocked loop, must not slow the next.
            self._took = min(self._ended_at - began, 4 * self._took + 0.005)
        # A lane's first claim should be as fair as the others.
        due = [tuple(head[:4]) for head in found.heads if head[0] in self._fair and float(head[4]) <= found.clock]
        if new := [key for key in due if key not in self._sweeps]:
            await self._sort([*self._sweeps, *new])
        self._on_survey(found)

    def _next_survey(self) -> float:
        """Surveys cost more with many lanes, or under an old snapshot. They get a bounded share of the time."""
        pause = 4 * self._took if self._asked else max(self._interval(), 20 * self._took)
        return self._ended_at + min(pause, 30)

    async def _sort(self, keys: list[Key]) -> float:
        """Sort a batch in each of these lanes, and return how long the next can wait."""
        sweeps = self._sweeps = {key: self._sweeps.get(key) or _Sweep() for key in keys}
        began = time.monotonic()
        for key, sweep in sweeps.items():
            now = time.monotonic()
            batch = _SORT_BATCH if now >= sweep.rest_until else 0
            async with self._one_at_a_time:
                moved, until = await statements.sort_by_owner(
                    self._session, key, self._fair[key[0]], sweep.since, batch
                )
            if moved:
                self._on_sorted(key)
            if batch:
                sweep.since, sweep.took = until or START, sweep.took + time.monotonic() - now
                if until is None:
                    sweep.rest_until, sweep.took = now + max(50 * sweep.took, 0.5), 0
        took = time.monotonic() - began
        if any(sweep.since != START for sweep in sweeps.values()):
            return min(2 * took, _SORT_EVERY)
        return max(_SORT_EVERY, 10 * took) if sweeps else math.inf
