"""One run of the drill, from the first tick to the evidence."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tickwell.cli.drill import faults
from tickwell.cli.drill.faults import Strike
from tickwell.cli.drill.ledger import Entry, read_ledger
from tickwell.cli.drill.scripts import Script
from tickwell.cli.drill.stage import SCHEDULES, Stage, Stalled, set_stage
from tickwell.cli.drill.statements import StoredJob

# Seconds of ticks with no fault, to compare lateness with.
_CALM = 4


@dataclass
class Evidence:
    schedules: list[str]
    ticks: range
    strikes: list[Strike]
    ledger: list[Entry]
    jobs: list[StoredJob]
    accepted: dict[str, int]
    deposits: list[tuple[str, int]]
    stall: str | None = None


def run_drill(folder: Path, script: Script, load_seed: int | None, on_strike: Callable[[Strike], None]) -> Evidence:
    """With a `load_seed`, a stream of jobs runs throughout."""
    with set_stage(folder) as stage:
        first = stage.start_ticking()
        if load_seed is not None:
            stage.load.start_stream(load_seed)
        time.sleep(max(0, first + _CALM - 0.5 - time.time()))

        strikes: list[Strike] = []
        stall = None
        try:
            for fault, seconds in script:
                strikes.append(Strike(fault.__name__, seconds))
                _strike(stage, fault, strikes[-1])
                on_strike(strikes[-1])
        except Stalled as error:
            stall = str(error)
        stage.load.stop_stream()

        last = math.ceil(time.time())
        try:
            stage.wait("every job to finish", lambda: stage.database.is_settled(last))
        except Stalled as error:
            stall = stall or str(error)
        jobs, deposits = stage.database.jobs(), stage.database.deposits()
    return Evidence(
        SCHEDULES, range(first, last + 1), strikes, read_ledger(folder), jobs, stage.load.accepted, deposits, stall
    )


def _strike(stage: Stage, fault: faults.Fault, strike: Strike) -> None:
    try:
        fault(stage, strike)
        stage.replace_struck()
        stage.wait_until_whole()
    finally:
        strike.ended = time.time()
