"""Warnings about an app that would otherwise stall in silence. The heartbeat's thread looks about once a second."""

import asyncio
import json
import sys
import threading
import time
import traceback

from tickwell.app import App
from tickwell.clients.results import waiting_contexts
from tickwell.errors import EnqueueError
from tickwell.handlers.job import running_job
from tickwell.node.logs import log
from tickwell.storage.session import Session
from tickwell.values.payloads import parse_payload
from tickwell.worker.options import Options
from tickwell.worker.runner import Runner

# How long something must last before it is worth a line.
PATIENCE = 2.0
_LOOK_FOR_A_SCHEDULER_EVERY = 30

_HAS_A_SCHEDULER = """
    select exists (select from tickwell.scheduler_leader where expires_at > now() - interval '2 minutes')
        or exists (select from tickwell.nodes where kind = 'scheduler' and expires_at > now())
"""


def warn_of_doomed_schedules(app: App) -> None:
    for name, schedule in app.schedules.items():
        job_type = app.job_types.get(schedule["job_type"])
        if job_type is not None and job_type.model is not None:
            try:
                parse_payload(json.dumps(schedule["payload"]), job_type.model)
            except EnqueueError as error:
                advice = "every tick will die; give the schedule a payload= that its handler takes"
                log.warning("schedule.payload_invalid", schedule=name, error=str(error), advice=advice)


class _Spell:
    """Says True once for each stretch in which a condition has held for PATIENCE."""

    def __init__(self, since: float | None = None) -> None:
        self._since = since
        self._said = False

    def has_lasted(self, holds: bool) -> bool:
        if not holds:
            self._since, self._said = None, False
        elif self._since is None:
            self._since = time.monotonic()
        elif not self._said and time.monotonic() - self._since >= PATIENCE:
            self._said = True
            return True
        return False


class Watchdog:
    """Made on the event loop that it watches."""

    def __init__(self, app: App | None, runner: Runner, options: Options) -> None:
        self._runner = runner
        self._slots = options.concurrency - options.reserve
        self._loop = asyncio.get_running_loop()
        self._loop_thread = threading.get_ident()
        self._answered = threading.Event()
        self._answered.set()
        self._blocked, self._waiting = _Spell(), _Spell()
        self._schedules = sorted(app.schedules) if app and not options.burst else []
        self._next_look = time.monotonic() + 2 * PATIENCE
        self._had_a_scheduler = True

    def check_handlers(self) -> None:
        if self._blocked.has_lasted(not self._answered.is_set()):
            self._report_blocked_loop()
        if self._answered.is_set():
            self._answered.clear()
            self._blocked = _Spell(since=time.monotonic())
            self._runner.from_thread(self._answered.set)

        jobs = (context.get(running_job) for context in list(waiting_contexts.values()))
        waiting = {job._attempt for job in jobs if job is not None and job._attempt in self._runner.running}
        waiting.update(attempt for attempt in list(self._runner.running) if attempt.child_is_waiting)
        if self._waiting.has_lasted(len(waiting) >= self._slots):
            log.warning(
                "worker.all_slots_waiting",
                job_types=sorted({attempt.job_type for attempt in waiting}),
                reason="every slot holds a job that is in client.wait(), so this worker cannot run what they wait for",
                advice="give the awaited jobs a queue and a worker of their own",
            )

    def check_scheduler(self, session: Session) -> None:
        if not self._schedules or time.monotonic() < self._next_look:
            return
        found = session.value(_HAS_A_SCHEDULER, ())
        self._next_look = time.monotonic() + _LOOK_FOR_A_SCHEDULER_EVERY
        if self._had_a_scheduler and not found:
            log.warning(
                "worker.no_scheduler",
                schedules=self._schedules[:10],
                reason="this app declares schedules, and no scheduler is running to fire them",
                advice="run `tickwell scheduler`, or add --with-scheduler",
            )
        self._had_a_scheduler = found

    def _report_blocked_loop(self) -> None:
        on_the_loop = {task: attempt for attempt, task in list(self._runner.running.items()) if task is not None}
        task = asyncio.current_task(self._loop)
        # A task that a handler started names no job, so all that may have started it are listed.
        culprit = on_the_loop.get(task) if task else None
        frame = sys._current_frames().get(self._loop_thread)
        log.warning(
            "worker.loop_blocked",
            **(
                {"job_id": culprit.job_id, "job_type": culprit.job_type}
                if culprit
                else {"job_types": sorted({attempt.job_type for attempt in on_the_loop.values()})}
            ),
            where=frame and "".join(traceback.format_stack(frame, limit=4)),
            advice="no other job can start or end meanwhile; await it, or make the handler a plain def",
        )
