"""A scheduler node: it competes for the lease, and while it leads it expands schedules and does the upkeep."""

import signal
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass

from tickwell.node.health import first_problem, serve_health
from tickwell.node.identity import new_node_id
from tickwell.node.logs import log
from tickwell.node.loop import Loop
from tickwell.scheduler.expansion import Expansion
from tickwell.scheduler.lease import Lease
from tickwell.scheduler.upkeep import Upkeep
from tickwell.settings import Settings


def run_scheduler(settings: Settings, node: str) -> None:
    """Run until SIGTERM or SIGINT, then resign."""
    lease = Lease(settings, node)
    expansion, upkeep = Expansion(settings, lease), Upkeep(settings, lease)
    election = Loop("lease", lease.turn, lease.leave)
    duties = [Loop("expansion", expansion.turn, expansion.close), Loop("upkeep", upkeep.turn, upkeep.close)]
    pulses = [loop.pulse for loop in (election, *duties)]

    def begin_duties() -> None:
        for loop in duties:
            loop.wake()

    lease.on_acquired = begin_duties
    lease.problem = lambda: lease.standing_down or first_problem(pulses)
    serve_health(settings, pulses, lease.problem)

    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    log.info("scheduler.started")
    for loop in (election, *duties):
        loop.start()
    # A signal that lands on another thread does not end a wait, and is handled only when this one wakes.
    while not stopping.wait(1):
        pass

    for loop in duties:
        loop.stop()
    election.stop(wait=3)
    log.info("scheduler.stopped")


@dataclass(frozen=True)
class Pass:
    led: bool
    ticks_enqueued: int


def run_once(settings: Settings, budget: float = 50) -> Pass:
    """Take the lease if nobody has it, expand what is due, do the upkeep, and resign."""
    deadline = time.monotonic() + budget
    lease = Lease(settings, new_node_id(settings))
    expansion, upkeep = Expansion(settings, lease, paced=False), Upkeep(settings, lease)
    with ExitStack() as cleanup:
        for close in (lease.leave, expansion.close, upkeep.close):
            cleanup.callback(close)
        led = lease.compete() is not None
        while led and (term := lease.compete()) and expansion.expand_batch(term) == 0 and time.monotonic() < deadline:
            pass
        while led and (term := lease.compete()) and upkeep.do_chores(term) and time.monotonic() < deadline:
            pass
    return Pass(led, expansion.ticks_enqueued)
