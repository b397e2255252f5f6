"""The claim loop: fill the free slots, then sleep until there is a reason to look again."""

import asyncio
import json
import logging
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job_type import JobType
from tickwell.node.logs import log
from tickwell.node.loop import Pulse
from tickwell.settings import Settings
from tickwell.storage.session import AsyncSession
from tickwell.worker.alarm import Alarm
from tickwell.worker.statements import claim_jobs, release_unseen_jobs

# A hint may come just before its job commits, or stand in for another's, so look again after these pauses.
_SECOND_LOOKS = (0.5, 0.05)
# With no slot free a claim takes nothing, but still judges overlapping and missed ticks.
_POLL_WHEN_FULL = 1
# In a backlog each claim resumes where the last one began. A job that turns up before that place in its lane
# may be passed over for this long.
_BOOKMARK_LIFE = 0.25


class Dispatcher:
    def __init__(
        self,
        settings: Settings,
        node: str,
        job_types: Mapping[str, JobType[Any]],
        queues: list[str] | None,
        concurrency: int,
        held: set[Attempt],
        free_slots: Callable[[], int],
        poll_interval: Callable[[], float],
        start: Callable[[Attempt], None],
    ) -> None:
        self.pulse = Pulse("claims")
        # Set whenever a claim finds nothing due, and the worker held nothing as it began.
        self.found_nothing = asyncio.Event()
        self._lease = settings.job_lease
        self._node = node
        self._queues = queues
        # A large worker claims in halves, so that one half runs here while the server finds the other.
        self._largest_claim = min(max(concurrency // 2, 100), 1000)
        self._held = held
        self._free_slots = free_slots
        self._poll_interval = poll_interval
        self._start = start
        self._session = AsyncSession(settings, "claims")
        self._job_types = json.dumps(
            {
                name: {"max_attempts": job_type.max_attempts} | ({"limits": job_type.limits} if job_type.limits else {})
                for name, job_type in job_types.items()
            }
        )
        self._alarm = Alarm()
        self._second_looks: list[float] = []
        self._wants_slots = False
        self._reply_lost = False
        self._release_unseen_until = 0.0
        self._bookmark: float | None = None
        self._bookmark_until = 0.0
        self._stopping = False

    def wake(self) -> None:
        self._alarm.ring()

    def hint(self, queue: str) -> None:
        if not queue or self._queues is None or queue in self._queues:
            self._second_looks = list(_SECOND_LOOKS)
            if self._free_slots():
                self._alarm.ring()
            else:
                self._wants_slots = True

    def slot_freed(self) -> None:
        if self._wants_slots:
            self._alarm.ring()

    def stop(self) -> None:
        self._stopping = True
        self._alarm.ring()

    async def run(self) -> None:
        try:
            while not self._stopping:
                self._alarm.reset()
                try:
                    pause = await self._claim()
                except Exception as error:
                    await asyncio.sleep(self.pulse.fail(error))
                    continue
                self.pulse.succeed()
                if pause > 0:
                    await self._alarm.sleep(pause)
        finally:
            await self._session.close()

    async def _claim(self) -> float:
        await self._session.open()
        if self._reply_lost:
            # That claim may still be on its way, so keep looking for what it took.
            self._release_unseen_until = time.monotonic() + self._lease
        if time.monotonic() < self._release_unseen_until:
            await release_unseen_jobs(self._session, self._node, list(self._held))

        slots = min(self._free_slots(), self._largest_claim)
        # An outcome that is written during the claim may put back a job that the claim does not see.
        began_idle = not self._held
        self._reply_lost, self._wants_slots = True, False
        claimed, wait = await self._fill(slots)
        self._reply_lost = False
        self._start_all(claimed)

        pause = min(self._poll_interval(), math.inf if wait is None else max(wait, 0))
        if time.monotonic() < self._release_unseen_until:
            pause = min(pause, self._lease / 3)
        if len(claimed) == slots:
            self._wants_slots = True
            return 0 if self._free_slots() else min(pause, _POLL_WHEN_FULL)
        if began_idle and not claimed and (wait is None or wait > 0.06):
            self.found_nothing.set()
        return min(pause, self._second_looks.pop()) if self._second_looks else pause

    async def _fill(self, slots: int) -> tuple[list[Attempt], float | None]:
        bookmark = self._bookmark if time.monotonic() < self._bookmark_until else None
        claimed, wait, next_bookmark = await claim_jobs(
            self._session, self._node, self._lease, self._job_types, self._queues, slots, bookmark
        )
        if slots:
            self._bookmark = next_bookmark if len(claimed) == slots else None
            if bookmark is None:
                self._bookmark_until = time.monotonic() + _BOOKMARK_LIFE
        return claimed, wait

    def _start_all(self, claimed: list[Attempt]) -> None:
        self._held.update(claimed)
        now = time.monotonic()
        logged = claimed and log.is_enabled_for(logging.INFO)
        for attempt in claimed:
            attempt.started = now
            if logged:
                log.info("job.claimed", job_id=attempt.job_id, job_type=attempt.job_type, attempt=attempt.number)
            self._start(attempt)
