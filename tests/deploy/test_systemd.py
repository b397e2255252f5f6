"""No systemd runs here: the unit is verified, and not started."""

import re
import subprocess
import sys
from pathlib import Path

from tests.harness import needs_program
from tickwell.settings import Settings
from tickwell.values.durations import to_seconds

UNIT = Path(__file__).parents[2] / "deploy/systemd/tickwell@.service"


def verify(text):
    # It checks that the program exists.
    Path(UNIT.name).write_text(text.replace("/opt/tickwell/.venv/bin", str(Path(sys.executable).parent)))
    command = [needs_program("systemd-analyze"), "verify", "./tickwell@worker.service"]
    ended = subprocess.run(command, capture_output=True, text=True)
    # A bad setting is only a warning, and the host's own units may have some.
    return ended.returncode, [line for line in (ended.stdout + ended.stderr).splitlines() if "tickwell" in line]


def test_systemd_finds_nothing_wrong_with_the_unit():
    assert verify(UNIT.read_text()) == (0, [])
    assert verify(UNIT.read_text().replace("KillMode=mixed", "KillMode=kind"))[1]


def test_a_worker_gets_time_to_drain_and_its_children_are_left_to_it():
    unit = dict(re.findall(r"(?m)^(\w+)=(.*)", UNIT.read_text()))
    assert to_seconds(unit["TimeoutStopSec"]) >= to_seconds(Settings.model_fields["shutdown_grace"].default) + 15
    assert (unit["KillMode"], unit["OOMPolicy"]) == ("mixed", "continue")
