"""Telling outside monitors that a schedule's tick has started, succeeded or died.

It has a thread and an event loop of its own, so a slow monitor delays no job, and a blocked handler no ping.
"""

import asyncio
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

import psycopg

from tickwell.errors import TickwellError
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.failures import JobFailure, PermanentFailure
from tickwell.node.logs import log
from tickwell.settings import Settings
from tickwell.storage.connection import describe_error
from tickwell.storage.database import Database
from tickwell.storage.threads import in_thread
from tickwell.values.pings import is_address, mask_ping, names_a_secret, signal_address
from tickwell.worker.builtins.fields import secret

# The outcome is read back, so a monitor hears only of what has been committed.
_LOOK_UP = """
    select ping, (select status from tickwell.job_queue where id = %s and runs = %s)
    from tickwell.schedules where name = %s and ping is not null
"""
_SIGNALS = {"done": "", "dead": "fail"}
_TIMEOUT = 10
_PAUSES_BETWEEN_TRIES = (1, 5)
# Behind a monitor that does not answer, the oldest are dropped.
_MOST_WAITING_OF_A_SCHEDULE = 20
_MOST_CALLS_TO_A_HOST = 50


class _Event(NamedTuple):
    job_id: int
    run: int
    has_ended: bool


class Pings:
    """Any thread may call it."""

    def __init__(self, settings: Settings) -> None:
        self.enabled = True
        # The attempts whose end is to be told.
        self.under_way: set[Attempt] = set()
        self._database = Database(settings.dsn, size=1, patience=settings.database_timeout)
        self._look_ups = asyncio.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._starting = threading.Lock()
        self._waiting: dict[str, deque[_Event]] = {}
        self._senders: set[asyncio.Task[None]] = set()
        self._hosts: dict[str, asyncio.Semaphore] = {}

    def started(self, attempt: Attempt) -> None:
        if self.enabled and attempt.schedule is not None and attempt.option("ping"):
            self.under_way.add(attempt)
            # A job that snoozes or waits may go on many times, and has started only once.
            if attempt.run == attempt.number:
                self._add(attempt, has_ended=False)

    def written(self, attempts: Iterable[Attempt]) -> None:
        for attempt in attempts:
            if attempt in self.under_way:
                self.under_way.discard(attempt)
                self._add(attempt, has_ended=True)

    async def close(self, patience: float) -> None:
        if self._loop is not None:
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(self._drain(patience), self._loop))
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._database.close()

    def _add(self, attempt: Attempt, *, has_ended: bool) -> None:
        with self._starting:
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                threading.Thread(target=self._run, args=(self._loop,), name="tickwell-pings", daemon=True).start()
        event = _Event(attempt.job_id, attempt.run, has_ended)
        with suppress(RuntimeError):  # It has been closed.
            self._loop.call_soon_threadsafe(self._line_up, str(attempt.schedule), event)

    def _run(self, loop: asyncio.AbstractEventLoop) -> None:
        loop.run_forever()
        loop.close()

    def _line_up(self, schedule: str, event: _Event) -> None:
        """A schedule's pings go one after another, or a slow `start` could arrive after its success."""
        if schedule not in self._waiting:
            self._waiting[schedule] = deque(maxlen=_MOST_WAITING_OF_A_SCHEDULE)
            self._senders.add(sender := asyncio.create_task(self._send_all(schedule)))
            sender.add_done_callback(self._senders.discard)
        self._waiting[schedule].append(event)

    async def _send_all(self, schedule: str) -> None:
        waiting = self._waiting[schedule]
        try:
            while waiting:
                event = waiting.popleft()
                # A late `start` tells nothing, and would hold up the outcome.
                for pause in (*(_PAUSES_BETWEEN_TRIES if event.has_ended else ()), None):
                    try:
                        await self._send(schedule, event)
                        break
                    except (JobFailure, TickwellError, psycopg.Error) as error:
                        if pause is None or isinstance(error, PermanentFailure):
                            problem = str(error) if isinstance(error, JobFailure) else describe_error(error)
                            code = getattr(error, "code", None)
                            log.warning(
                                "ping.failed", schedule=schedule, job_id=event.job_id, error_code=code, error=problem
                            )
                            break
                        await asyncio.sleep(pause)
        finally:
            del self._waiting[schedule]

    async def _send(self, schedule: str, event: _Event) -> None:
        from tickwell.worker.builtins import transport  # aiohttp takes long to import.

        async with self._look_ups:
            found = await in_thread(self._database.rows, _LOOK_UP, (event.job_id, event.run, schedule))
        for ping, status in found:
            if (signal := _SIGNALS.get(status) if event.has_ended else "start") is None:
                return
            address = secret(ping) if names_a_secret(ping) else ping
            if not is_address(address):
                raise PermanentFailure(f"{mask_ping(ping)} gives no http:// or https:// address.", code="PING_INVALID")
            host = urlsplit(address).netloc
            try:
                async with self._hosts.setdefault(host, asyncio.Semaphore(_MOST_CALLS_TO_A_HOST)):
                    await transport.send("GET", signal_address(address, signal), {}, None, _TIMEOUT)
            except JobFailure as error:
                # An answer, or a complaint about the address, may quote it.
                said = str(error) if error.code in ("TARGET_REFUSED", "TIMEOUT") else str(error).partition(":")[0]
                raise type(error)(f"{mask_ping(address)}: {said}", code=error.code) from None

    async def _drain(self, patience: float) -> None:
        if self._senders:
            await asyncio.wait(self._senders, timeout=patience)
        if unsent := list(self._senders):
            log.warning("ping.abandoned", schedules=sorted(self._waiting)[:20])
            for sender in unsent:
                sender.cancel()
            await asyncio.wait(unsent, timeout=0.2)
