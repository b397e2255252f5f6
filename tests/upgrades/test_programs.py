"""A program written against the release runs unchanged."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("program", "schema"), [("released", "released"), ("released", "current"), ("current", "current")]
)
def test_the_first_program(old_cluster, release, program, schema):
    python = release if program == "released" else sys.executable
    if schema == "current":
        assert old_cluster.run("migrate").returncode == 0
    old_cluster.env["TICKWELL_API_TOKEN"] = "a-token-for-this-test-only"
    shutil.copy(Path(__file__).with_name("first_program.py"), old_cluster.folder)
    command = [python, "first_program.py", old_cluster.web(python=python).url]
    done = subprocess.run(command, env=os.environ | old_cluster.env, capture_output=True, text=True)
    assert done.stdout == "all of it works\n", done.stderr


def test_the_release_is_not_the_checkout(release):
    script = "import tickwell.cli.commands, tickwell.client as client; print(client.__file__)"
    found = subprocess.run([release, "-c", script], capture_output=True, text=True, check=True).stdout
    assert Path(found).is_relative_to(release.parents[1])
