"""Running claimed attempts where their job type says, and stopping them. Lives on the event loop.

It keeps the one account of what attempts hold. A running one has a slot, perhaps a process, and its loans. One that
does not stop in time is abandoned: its outcome is written without it, and all of that is taken back but its code.
"""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job_type import JobType
from tickwell.handlers.limits import Rate
from tickwell.settings import Settings
from tickwell.storage.threads import in_thread
from tickwell.worker.invocation import invoke, invoke_async
from tickwell.worker.outcomes import REPLACED, SHUTDOWN, TIMEOUT, Outcome, failed, stopped
from tickwell.worker.processes import Processes
from tickwell.worker.services import WorkerServices
from tickwell.worker.threads import Threads

if TYPE_CHECKING:
    from tickwell.worker.rate_limits import RateLimits

# How long a handler that was told to stop gets to do so. A task has certainly heard, and a thread may never look.
_TIME_TO_CLEAN_UP = 5
_TIME_TO_NOTICE = 0.5


def _is_suspect(attempt: Attempt) -> bool:
    """A job that keeps losing its worker may be what kills it. In a child process it harms no neighbour."""
    return attempt.crashes >= 2 or (attempt.crashes == 1 and attempt.number >= attempt.max_attempts)


class Runner:
    def __init__(
        self,
        job_types: Mapping[str, JobType[Any]],
        settings: Settings,
        node: str,
        on_outcome: Callable[[Attempt, Outcome], None],
        on_abandoned_change: Callable[[], None],
    ) -> None:
        # The task, if the attempt runs on the loop.
        self.running: dict[Attempt, asyncio.Task[None] | None] = {}
        self.ticks_running = 0
        self.abandoned: set[Attempt] = set()
        self.draining = False
        self._in_processes: set[Attempt] = set()
        # Outcomes of threads that ended before any stop, until the loop gets to them.
        self._ended: dict[Attempt, Outcome] = {}
        self._collecting = False
        self._job_types = job_types
        self._max_processes = settings.max_processes
        self._on_outcome = on_outcome
        self._on_abandoned_change = on_abandoned_change
        self._loop = asyncio.get_running_loop()
        self._timers: dict[Attempt, asyncio.TimerHandle] = {}
        self._services = WorkerServices(settings, node)
        self._threads = Threads(self._thread_ended)
        self._processes = Processes(settings, node)
        self._rate_limits: RateLimits | None = None
        if settings.redis_url and any(job_type.rate for job_type in job_types.values()):
            from tickwell.worker import rate_limits

            self._rate_limits = rate_limits.RateLimits(settings.redis_url.get_secret_value())

    @property
    def free_processes(self) -> int:
        return self._max_processes - len(self._in_processes)

    def start(self, attempt: Attempt) -> None:
        job_type = self._job_types[attempt.job_type]
        self.ticks_running += attempt.is_live_tick
        if job_type.isolated or (attempt.crashes and _is_suspect(attempt)):
            if self.free_processes <= 0:
                self.running[attempt] = None
                self._settle(attempt, Outcome("unstarted", message="Waiting for a child process.", delay=1))
                return
            self._in_processes.add(attempt)
        if job_type.rate is None:
            self._launch(attempt, job_type)
        else:
            self.running[attempt] = self._loop.create_task(self._launch_within_rate(attempt, job_type, job_type.rate))

    def stop(self, attempt: Attempt, code: str) -> None:
        """A task is cancelled. A child process's thread sees the code and kills it. A handler's thread may look."""
        if attempt not in self.running or attempt in self._ended:
            return
        first = attempt.stop_code in (None, code)
        attempt.stop_code = attempt.stop_code or code
        task = self.running[attempt]
        if task and first:
            # After its first step, or its body would never run, and so never report.
            self._loop.call_soon(task.cancel)
        patient = code != SHUTDOWN and (task or code == REPLACED)
        self._set_timer(attempt, _TIME_TO_CLEAN_UP if patient else _TIME_TO_NOTICE, partial(self._abandon, attempt))

    def last_outcomes(self) -> list[tuple[Attempt, Outcome]]:
        """For another thread, when the loop will never get to them."""
        outcomes = []
        for attempt in list(self.running):
            attempt.stop_code = attempt.stop_code or SHUTDOWN
            outcomes.append((attempt, self._ended.get(attempt) or stopped(attempt, self._job_types[attempt.job_type])))
        return outcomes

    def from_thread(self, callback: Callable[..., object], *args: Any) -> None:
        with suppress(RuntimeError):  # The loop has closed, so nobody is left to tell.
            self._loop.call_soon_threadsafe(callback, *args)

    async def close(self, patience: float) -> None:
        self._threads.close()
        await in_thread(self._processes.close, patience)
        self._services.close()
        if self._rate_limits is not None:
            self._rate_limits.close()

    def _launch(self, attempt: Attempt, job_type: JobType[Any]) -> None:
        if self._in_processes and attempt in self._in_processes:
            on_start = partial(self.from_thread, self._start_clock, attempt, job_type)
            self._submit(attempt, partial(self._processes.run, attempt, job_type, on_start))
            return
        if job_type.is_async:
            self.running[attempt] = self._loop.create_task(self._run_on_loop(attempt, job_type))
        else:
            self._submit(attempt, partial(invoke, attempt, job_type, self._services))
        if job_type.timeout is not None or attempt.options_json is not None:
            self._start_clock(attempt, job_type)

    def _submit(self, attempt: Attempt, call: Callable[[], Outcome]) -> None:
        self.running[attempt] = None
        try:
            self._threads.submit(attempt, call)
        except RuntimeError as error:
            self._settle(attempt, Outcome("unstarted", message=f"No thread could be started: {error}.", delay=5))

    async def _run_on_loop(self, attempt: Attempt, job_type: JobType[Any]) -> None:
        outcome = await invoke_async(attempt, job_type, self._services)
        self._settle(attempt, outcome if attempt.stop_code is None else self._stopped(attempt, outcome))

    def _thread_ended(self, attempt: Attempt, outcome: Outcome) -> None:
        """Whether it ended in time is decided here, on its own thread: the loop may be blocked."""
        self._ended[attempt] = outcome if attempt.stop_code is None else self._stopped(attempt, outcome)
        if not self._collecting:
            self._collecting = True
            self.from_thread(self._collect)

    def _collect(self) -> None:
        self._collecting = False
        for attempt in list(self._ended):
            self._settle(attempt, self._ended.pop(attempt))

    def _stopped(self, attempt: Attempt, outcome: Outcome | None = None) -> Outcome:
        return stopped(attempt, self._job_types[attempt.job_type], outcome.traceback if outcome else None)

    async def _launch_within_rate(self, attempt: Attempt, job_type: JobType[Any], rate: Rate) -> None:
        assert self._rate_limits is not None
        try:
            refusal = await self._rate_limits.refusal(attempt, rate)
        except BaseException as error:
            refusal = failed(error, attempt, job_type)
        if attempt.stop_code is not None:
            self._settle(attempt, self._stopped(attempt))
        elif refusal is not None:
            self._settle(attempt, refusal)
        else:
            self._launch(attempt, job_type)

    def _start_clock(self, attempt: Attempt, job_type: JobType[Any]) -> None:
        timeout = job_type.timeout_of(attempt)
        if timeout is not None and attempt in self.running and attempt.stop_code is None:
            self._set_timer(attempt, timeout, partial(self.stop, attempt, TIMEOUT))

    def _set_timer(self, attempt: Attempt, seconds: float, callback: Callable[[], None]) -> None:
        if timer := self._timers.get(attempt):
            timer.cancel()
        self._timers[attempt] = self._loop.call_later(seconds, callback)

    def _abandon(self, attempt: Attempt) -> None:
        if attempt in self._ended:
            return
        attempt.abandon()
        self._settle(attempt, self._stopped(attempt))
        self.abandoned.add(attempt)
        self._on_abandoned_change()

    def _settle_terminated(self, attempt: Attempt, outcome: Outcome) -> None:
        if self.draining:
            attempt.stop_code = attempt.stop_code or SHUTDOWN
        self._settle(attempt, outcome if attempt.stop_code is None else self._stopped(attempt))

    def _settle(self, attempt: Attempt, outcome: Outcome) -> None:
        if attempt not in self.running:
            self.abandoned.discard(attempt)
            self._on_abandoned_change()
            return
        if outcome.terminated:
            # If the signal went to the whole service, ours may be a moment behind.
            outcome.terminated = False
            self._loop.call_later(0 if self.draining else _TIME_TO_NOTICE, self._settle_terminated, attempt, outcome)
            return
        del self.running[attempt]
        self.ticks_running -= attempt.is_live_tick
        if self._in_processes:
            self._in_processes.discard(attempt)
        if self._timers and (timer := self._timers.pop(attempt, None)):
            timer.cancel()
        self._on_outcome(attempt, outcome)
