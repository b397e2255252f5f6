"""Who takes part, and how the peers are installed."""

import subprocess
import sys
from typing import NamedTuple

from benchmarks.lab import WORKSPACE

_PYTHON = WORKSPACE / "venv" / "bin" / "python"
_PACKAGES = ["pgqueuer==1.6.0", "asyncpg", "uvloop", "dbos==3.8.0", "procrastinate==3.10.0", "psycopg[binary,pool]"]


class Contestant(NamedTuple):
    name: str
    program: list
    # Fewer for the slow ones.
    drain_jobs: int
    all_done: str
    has_seconds: bool = True


TICKWELL = Contestant(
    "tickwell",
    [sys.executable, "with_tickwell.py"],
    50_000,
    "select not exists (select from tickwell.job_queue where status = 'running')",
)
ALL = [
    TICKWELL,
    Contestant(
        "graphile-worker",
        ["node", "with_graphile_worker.cjs"],
        50_000,
        "select not exists (select from graphile_worker._private_jobs)",
        has_seconds=False,
    ),
    Contestant("pgqueuer", [str(_PYTHON), "with_pgqueuer.py"], 50_000, "select not exists (select from pgqueuer)"),
    Contestant(
        "dbos",
        [str(_PYTHON), "with_dbos.py"],
        3_000,
        "select not exists (select from dbos.workflow_status where status <> 'SUCCESS')",
    ),
    Contestant(
        "procrastinate",
        [str(_PYTHON), "with_procrastinate.py"],
        2_000,
        "select not exists (select from procrastinate_jobs where status <> 'succeeded')",
    ),
]


def install():
    if not (WORKSPACE / "node_modules" / "graphile-worker").exists():
        subprocess.run([sys.executable, "-m", "venv", WORKSPACE / "venv"], check=True)
        subprocess.run([_PYTHON, "-m", "pip", "install", "--quiet", *_PACKAGES], check=True)
        subprocess.run(["npm", "install", "--prefix", WORKSPACE, "--no-save", "graphile-worker@0.17.3"], check=True)
