"""Who takes part, and how the peers are installed."""

import subprocess
import sys
from typing import NamedTuple

from benchmarks.lab import CURRENT, WORKSPACE, Version
from tests.harness.release import released_python

_PYTHON = WORKSPACE / "venv" / "bin" / "python"
_PACKAGES = [
    "pgqueuer==1.6.0",
    "asyncpg",
    "uvloop",
    "dbos==3.8.0",
    "procrastinate==3.10.0",
    "psycopg[binary,pool]",
    "celery[redis]==5.6.*",
]


class Contestant(NamedTuple):
    name: str
    program: list
    # Fewer for the slow ones.
    drain_jobs: int
    all_done: str
    has_seconds: bool = True
    version: Version | None = None
    needs_redis: bool = False


def _tickwell(version):
    all_done = "select not exists (select from tickwell.job_queue where status = 'running')"
    return Contestant(version.name, [version.python, "with_tickwell.py"], 50_000, all_done, version=version)


TICKWELL = _tickwell(CURRENT)
PEERS = [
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
    Contestant("celery", [str(_PYTHON), "with_celery.py"], 4_000, "select true", has_seconds=False, needs_redis=True),
]
NAMES = [TICKWELL.name, "0.1.0", *(peer.name for peer in PEERS)]


def contestants(names):
    release = [_tickwell(Version("0.1.0", str(released_python())))] if "0.1.0" in names else []
    return [each for each in (TICKWELL, *release, *PEERS) if each.name in names]


def install():
    installed = WORKSPACE / "installed"
    if not installed.exists() or installed.read_text() != str(_PACKAGES):
        subprocess.run([sys.executable, "-m", "venv", WORKSPACE / "venv"], check=True)
        subprocess.run([_PYTHON, "-m", "pip", "install", "--quiet", *_PACKAGES], check=True)
        subprocess.run(["npm", "install", "--prefix", WORKSPACE, "--no-save", "graphile-worker@0.17.3"], check=True)
        installed.write_text(str(_PACKAGES))
