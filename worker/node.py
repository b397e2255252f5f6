"""A worker: its parts wired together, and its shutdown in stages."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from tickwell.app import App
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job_type import JobType
from tickwell.node.health import first_problem
from tickwell.node.logs import log
from tickwell.settings import Settings
from tickwell.worker.dispatcher import Dispatcher
from tickwell.worker.heartbeat import Heartbeat
from tickwell.worker.outcomes import SHUTDOWN, Outcome, stopped
from tickwell.worker.reporter import Reporter
from tickwell.worker.runner import Runner
from tickwell.worker.wake_ups import WakeUps

_TIME_TO_REPORT = 2


class Worker:
    """Made and run on an event loop. In a burst it stops by itself once nothing is due."""

    def __init__(
        self,
        app: App | None,
        job_types: Mapping[str, JobType[Any]],
        settings: Settings,
        node: str,
        *,
        concurrency: int,
        queues: list[str] | None,
        burst: bool,
    ) -> None:
        self._job_types = job_types
        self._concurrency = concurrency
        self._queues = queues
        self._burst = burst
        self._limited = {name for name, job_type in job_types.items() if job_type.limits}
        self._stopping = asyncio.Event()
        self._drain_until = 0.0
        # From the claim until the outcome is written. Threads share it, by operations that are atomic.
        self._held: set[Attempt] = set()

        self.runner = Runner(job_types, settings, node, self._on_outcome)
        self.reporter = Reporter(settings, node, self._on_written)
        self._heartbeat = Heartbeat(
            settings,
            node,
            app,
            self._held,
            self._describe,
            on_stop=lambda attempt, code: self.runner.from_thread(self.runner.stop, attempt, code),
            on_reclaimed=lambda: self.runner.from_thread(self._dispatcher.wake),
        )
        self._dispatcher: Dispatcher = Dispatcher(
            settings,
            node,
            job_types,
            queues,
            concurrency,
            self._held,
            self._free_slots,
            lambda: self._wake_ups.poll_interval,
            self.runner.start,
        )
        self._wake_ups: WakeUps = WakeUps(settings, self._dispatcher.hint, self._heartbeat.loop.wake)
        self.pulses = [self._dispatcher.pulse, self.reporter.loop.pulse, self._heartbeat.loop.pulse]

    def not_ready(self) -> str | None:
        return "shutting down" if self._stopping.is_set() else first_problem(self.pulses)

    def stop(self, grace: float) -> None:
        """Stop claiming, and give running jobs `grace` seconds. A later call can only shorten that."""
        deadline = time.monotonic() + grace
        self._drain_until = min(self._drain_until, deadline) if self._stopping.is_set() else deadline
        self._stopping.set()
        self._dispatcher.stop()

    async def run(self) -> bool:
        """Work until stopped. Returns whether every outcome was written."""
        if self._burst:
            await asyncio.to_thread(self._heartbeat.turn)
        self._heartbeat.loop.start()
        self.reporter.loop.start()
        claiming = asyncio.create_task(self._dispatcher.run())
        helping = asyncio.create_task(self._stop_when_idle() if self._burst else self._wake_ups.run())
        log.info(
            "worker.started", job_types=sorted(self._job_types), queues=self._queues, concurrency=self._concurrency
        )
        try:
            await self._stopping.wait()
            await self._drain(claiming)
        finally:
            for task in (claiming, helping):
                task.cancel()
            self.reporter.loop.stop()
            self._heartbeat.loop.stop(wait=0.5)
            await asyncio.wait((claiming, helping), timeout=0.2)
            await self.runner.close()
        log.info("worker.stopped", unwritten_outcomes=len(self._held))
        return not self._held

    def hand_back_without_the_loop(self) -> None:
        """For another thread, when a handler has blocked the event loop beyond the grace."""
        for attempt in list(self.runner.running):
            attempt.stop_code = attempt.stop_code or SHUTDOWN
            self.reporter.report(attempt, stopped(attempt, self._job_types[attempt.job_type]))
        deadline = time.monotonic() + 1
        while self._held and time.monotonic() < deadline:
            time.sleep(0.01)

    async def _drain(self, claiming: asyncio.Task[None]) -> None:
        if running := len(self.runner.running):
            log.info("worker.draining", running=running, grace=round(self._drain_until - time.monotonic()))
        # A claim that is under way may still bring jobs.
        await asyncio.wait([claiming], timeout=0.5)
        await _until(lambda: (claiming.done() and not self._held) or time.monotonic() >= self._drain_until)
        claiming.cancel()
        if self.runner.running:
            log.warning("worker.handing_back", running=len(self.runner.running))
        for attempt in list(self.runner.running):
            self.runner.stop(attempt, SHUTDOWN)
        with suppress(TimeoutError):
            await asyncio.wait_for(_until(lambda: not self._held), _TIME_TO_REPORT)

    async def _stop_when_idle(self) -> None:
        await self._dispatcher.found_nothing.wait()
        self.stop(grace=_TIME_TO_REPORT)

    def _free_slots(self) -> int:
        """A slot is free when its handler returns, unless unwritten outcomes or hung threads are piling up."""
        slots = self._concurrency
        busy = len(self.runner.running) + max(len(self.runner.abandoned) - slots, 0)
        return max(min(slots - busy, 2 * slots - len(self._held)), 0)

    def _on_outcome(self, attempt: Attempt, outcome: Outcome) -> None:
        self.reporter.report(attempt, outcome)
        self._dispatcher.slot_freed()

    def _on_written(self, attempts: list[Attempt], changed_the_queue: bool) -> None:
        self._held.difference_update(attempts)
        look = changed_the_queue or self._burst or any(a.gated or a.job_type in self._limited for a in attempts)
        self.runner.from_thread(self._dispatcher.wake if look else self._dispatcher.slot_freed)

    def _describe(self) -> dict[str, Any]:
        return {
            "job_types": sorted(self._job_types),
            "queues": self._queues,
            "concurrency": self._concurrency,
            "running": len(self.runner.running),
            "wake_ups": self._wake_ups.channel,
            "problem": first_problem(self.pulses),
        }


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():  # noqa: ASYNC110 (threads change it too)
        await asyncio.sleep(0.01)
