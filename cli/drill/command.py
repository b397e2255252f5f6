"""`tickwell drill`."""

import secrets
import shutil
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tickwell.cli.drill.plan import TIMETABLES
from tickwell.cli.drill.pooler import find_pgbouncer
from tickwell.cli.drill.printing import print_report, progress_line
from tickwell.cli.drill.run import run_drill
from tickwell.cli.drill.scripts import failover_script, random_script
from tickwell.cli.drill.stage import SCHEDULERS, SCHEDULES, SETTINGS, WORKERS
from tickwell.cli.drill.verdict import judge
from tickwell.cli.output import Json, print_json
from tickwell.embedded.server import bundled_binaries
from tickwell.errors import InputError
from tickwell.values.checks import check_count, check_duration

_KILLS = 10


def drill(*, kills: int | None = None, duration: str | None = None, seed: int | None = None, json: Json = False) -> int:
    """Break a throwaway cluster on purpose, and check from what its handlers ran that the guarantees held.

    Parameters
    ----------
    kills
        How many times to kill -9 the leader; 10 by default.
    duration
        Instead, run every policy under job load and random faults for this long, such as 15m.
    seed
        Repeat the faults of an earlier run with --duration.
    """
    if duration is None:
        if seed is not None:
            raise InputError("--seed only applies to the random drill. Add --duration, such as --duration 5m.")
        script = failover_script(_KILLS if kills is None else check_count("--kills", kills, 10_000))
    else:
        if kills is not None:
            raise InputError("--kills does not apply to the random drill. Leave out --kills or --duration.")
        seed = secrets.randbelow(1_000_000) if seed is None else seed
        script = random_script(seed, check_duration("--duration", duration), pooled=bool(find_pgbouncer()))
    bundled_binaries()  # Fail before anything is announced.

    def tell(line: str) -> None:
        print(line, file=sys.stderr if json else sys.stdout, flush=True)

    tell(f"Starting {SCHEDULERS} schedulers, {WORKERS} workers and {len(SCHEDULES)} every-second schedules.")
    tell(f"Leases: {SETTINGS['LEADER_LEASE']} s for the leader, {SETTINGS['JOB_LEASE']} s for a job.")
    if seed is not None:
        tell(f"{len(TIMETABLES)} more schedules have every policy, and an operator is at work.")
        tell("A scheduler and a worker are behind PgBouncer." if find_pgbouncer() else "PgBouncer is not installed.")
    tell("" if seed is None else f"Seed {seed}.\n")
    with ExitStack() as cleanup:
        cleanup.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        folder = Path(tempfile.mkdtemp(prefix="tickwell-drill-"))
        removal = cleanup.enter_context(ExitStack())
        removal.callback(shutil.rmtree, folder, ignore_errors=True)
        began = time.time()
        report = judge(run_drill(folder, script, seed, lambda strike: tell(progress_line(strike, began))), seed)
        if not report.passed:
            removal.pop_all()
            report.evidence = str(folder)
    (print_json if json else print_report)(report)
    return 0 if report.passed else 1
