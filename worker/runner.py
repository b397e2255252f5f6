"""Running claimed attempts where their job type says, and stopping them. Lives on the event loop."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job_type import JobType
from tickwell.handlers.limits import Rate
from tickwell.settings import Settings
from tickwell.worker.invocation import invoke, invoke_async
from tickwell.worker.outcomes import TIMEOUT, Outcome, failed, stopped
from tickwell.worker.processes import Processes
from tickwell.worker.services import WorkerServices
from tickwell.worker.threads import Threads

if TYPE_CHECKING:
    from tickwell.worker.rate_limits import RateLimits

# How long a handler that was told to stop gets to do so before its outcome is written without it.
_TIME_TO_STOP = 0.5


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
    ) -> None:
        # The task, if the attempt runs on the loop.
        self.running: dict[Attempt, asyncio.Task[None] | None] = {}
        # Threads that were given up on, and have not returned.
        self.abandoned: set[Attempt] = set()
        self._job_types = job_types
        self._on_outcome = on_outcome
        self._loop = asyncio.get_running_loop()
        self._timers: dict[Attempt, asyncio.TimerHandle] = {}
        self._services = WorkerServices(settings, node, self._loop)
        self._threads = Threads(partial(self.from_thread, self._settle))
        self._processes = Processes(settings, node)
        self._rate_limits: RateLimits | None = None
        if settings.redis_url and any(job_type.rate for job_type in job_types.values()):
            from tickwell.worker import rate_limits

            self._rate_limits = rate_limits.RateLimits(settings.redis_url.get_secret_value())

    def start(self, attempt: Attempt) -> None:
        job_type = self._job_types[attempt.job_type]
        if job_type.rate is None:
            self._launch(attempt, job_type)
        else:
            self.running[attempt] = self._loop.create_task(self._launch_within_rate(attempt, job_type, job_type.rate))

    def stop(self, attempt: Attempt, code: str) -> None:
        """A task is cancelled. A child process's thread sees the code and kills it. A handler's thread may look."""
        if attempt not in self.running:
            return
        attempt.stop_code = attempt.stop_code or code
        if task := self.running[attempt]:
            task.cancel()
        self._set_timer(attempt, _TIME_TO_STOP, partial(self._abandon, attempt))

    def from_thread(self, callback: Callable[..., object], *args: Any) -> None:
        with suppress(RuntimeError):  # The loop has closed, so nobody is left to tell.
            self._loop.call_soon_threadsafe(callback, *args)

    async def close(self) -> None:
        self._threads.close()
        self._processes.close()
        await self._services.close()
        if self._rate_limits is not None:
            await self._rate_limits.close()

    def _launch(self, attempt: Attempt, job_type: JobType[Any]) -> None:
        if job_type.isolated or (attempt.crashes and _is_suspect(attempt)):
            on_start = partial(self.from_thread, self._start_clock, attempt, job_type)
            self._submit(attempt, partial(self._processes.run, attempt, job_type, on_start))
            return
        if job_type.is_async:
            self.running[attempt] = self._loop.create_task(self._run_on_loop(attempt, job_type))
        else:
            self._submit(attempt, partial(invoke, attempt, job_type, self._services))
        if job_type.timeout is not None:
            self._start_clock(attempt, job_type)

    def _submit(self, attempt: Attempt, call: Callable[[], Outcome]) -> None:
        self.running[attempt] = None
        try:
            self._threads.submit(attempt, call)
        except RuntimeError as error:
            self._settle(attempt, Outcome("release", message=f"No thread could be started: {error}.", delay=5))

    async def _run_on_loop(self, attempt: Attempt, job_type: JobType[Any]) -> None:
        self._settle(attempt, await invoke_async(attempt, job_type, self._services))

    async def _launch_within_rate(self, attempt: Attempt, job_type: JobType[Any], rate: Rate) -> None:
        assert self._rate_limits is not None
        try:
            refusal = await self._rate_limits.refusal(attempt, rate)
        except BaseException as error:
            refusal = failed(error, attempt, job_type)
        if refusal is not None:
            self._settle(attempt, refusal)
        elif attempt.stop_code is None:
            self._launch(attempt, job_type)

    def _start_clock(self, attempt: Attempt, job_type: JobType[Any]) -> None:
        if job_type.timeout is not None and attempt in self.running and attempt.stop_code is None:
            self._set_timer(attempt, job_type.timeout, partial(self.stop, attempt, TIMEOUT))

    def _set_timer(self, attempt: Attempt, seconds: float, callback: Callable[[], None]) -> None:
        if timer := self._timers.get(attempt):
            timer.cancel()
        self._timers[attempt] = self._loop.call_later(seconds, callback)

    def _abandon(self, attempt: Attempt) -> None:
        on_thread = self.running[attempt] is None
        self._settle(attempt, stopped(attempt, self._job_types[attempt.job_type]))
        if on_thread:
            self.abandoned.add(attempt)

    def _settle(self, attempt: Attempt, outcome: Outcome) -> None:
        if attempt not in self.running:
            self.abandoned.discard(attempt)
            return
        del self.running[attempt]
        if self._timers and (timer := self._timers.pop(attempt, None)):
            timer.cancel()
        if attempt.stop_code is not None:
            outcome = stopped(attempt, self._job_types[attempt.job_type], outcome.traceback)
        self._on_outcome(attempt, outcome)
