"""A worker as a whole process, with signals and a hard deadline, or as a burst inside another program."""

import asyncio
import faulthandler
import gc
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Coroutine, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import uvloop

from tickwell.app import App
from tickwell.errors import InputError
from tickwell.handlers.job_type import JobType
from tickwell.node.health import serve_health
from tickwell.node.identity import new_node_id
from tickwell.node.logs import log
from tickwell.node.loop import Pulse
from tickwell.settings import Settings
from tickwell.worker.node import Worker
from tickwell.worker.options import Options

T = TypeVar("T")
JobTypes = Mapping[str, JobType[Any]]


class Companion(Protocol):
    """A scheduler in the worker's process. It shares the health checks, and stops as the drain begins."""

    @property
    def pulses(self) -> Sequence[Pulse]: ...
    def problem(self) -> str | None: ...
    def start(self) -> None: ...
    def stop(self) -> None: ...


def check_worker(job_types: JobTypes, settings: Settings) -> None:
    """Refuse at the start what would otherwise fail job by job."""
    for job_type in job_types.values():
        job_type.model  # noqa: B018 (looking it up checks it)
        if job_type.rate is not None and settings.redis_url is None:
            raise InputError(f"The job type {job_type.name} has a rate limit, which needs Redis. Set REDIS_URL.")


def run_worker(
    app: App | None,
    job_types: JobTypes,
    settings: Settings,
    node: str,
    options: Options,
    companion: Companion | None = None,
) -> bool:
    """Run on the main thread until SIGTERM or SIGINT. Returns whether all went well."""

    async def work() -> bool:
        worker = Worker(app, job_types, settings, node, options)
        serve_health(
            settings,
            [*worker.pulses, *(companion.pulses if companion else ())],
            lambda: worker.not_ready() or (companion.problem() if companion else None),
            lambda: worker.beyond_help,
        )
        if companion is not None:
            companion.start()
        _stop_on_signals(worker, settings.shutdown_grace, companion)
        try:
            return await worker.run()
        finally:
            if companion is not None:
                companion.stop()

    # What the imports made lives for ever, and a batch of jobs is garbage that needs no collector.
    gc.freeze()
    gc.set_threshold(max(700, 20 * options.concurrency))
    return _run(work())


def run_burst(
    app: App,
    settings: Settings,
    *,
    budget: float | None = None,
    job_types: JobTypes | None = None,
    **options: Any,
) -> Counter[str]:
    """Run due jobs until there are none, from any thread, and count their new statuses.

    With a `budget` in seconds, claiming stops at four fifths of it, and what runs at its end is handed back.
    """
    app.import_modules()
    handled = app.job_types if job_types is None else job_types
    check_worker(handled, settings)

    async def work() -> Counter[str]:
        worker = Worker(app, handled, settings, new_node_id(settings), Options(burst=True, **options))
        if budget is not None:
            asyncio.get_running_loop().call_later(budget * 0.8, worker.stop, budget * 0.2)
        await worker.run()
        return worker.reporter.statuses

    return _run(work())


def _run(main: Coroutine[Any, Any, T]) -> T:
    """Unlike `asyncio.run`, this waits for no task that refuses to be cancelled."""
    loop = uvloop.new_event_loop()
    try:
        task = loop.create_task(main)
        while not task.done():
            try:
                loop.run_until_complete(task)
            except (SystemExit, KeyboardInterrupt) as error:
                # asyncio lets these two escape from any task, even one that a handler started.
                if _raised_by_a_signal(error):
                    raise
        return task.result()
    finally:
        for leftover in asyncio.all_tasks(loop):
            leftover.cancel()
        loop.run_until_complete(asyncio.sleep(0.01))
        loop.close()


def _raised_by_a_signal(error: BaseException) -> bool:
    return (
        isinstance(error, KeyboardInterrupt)
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )


def _stop_on_signals(worker: Worker, grace: float, companion: Companion | None) -> None:
    """The first signal drains, and a second hands back at once.

    These are plain signal handlers, since the event loop's own would never run on a blocked loop.
    """
    graces = [grace]
    pid = os.getpid()

    def on_signal(number: int, _frame: object) -> None:
        if os.getpid() != pid:
            os._exit(128 + number)  # A handler's forked child has inherited us.
        left = graces.pop() if graces else 0
        worker.runner.from_thread(worker.stop, left)
        if companion is not None:
            threading.Thread(target=companion.stop, daemon=True).start()
        exit_after(left + 3.2, 1, worker)
        # Works even while C code holds the interpreter's lock.
        faulthandler.dump_traceback_later(left + 4.6, exit=True)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, on_signal)


def exit_after(seconds: float, status: int, worker: Worker | None = None) -> None:
    def leave() -> None:
        if worker is not None:
            log.error("worker.forced_exit", reason="it did not stop in time; a handler may be blocking the event loop")
            worker.hand_back_without_the_loop()
        sys.stdout.flush()
        os._exit(status)

    timer = threading.Timer(seconds, leave)
    timer.daemon = True
    timer.start()
