"""Type checkers see a task's own signature."""

import re
import subprocess
import sys

import pytest

from tests.harness.release import ROOT

PROGRAM = """
from collections.abc import Iterator
from typing import assert_type
from uuid import UUID, uuid4
from tickwell import App, Client, Enqueued, Job, current_job

app = App()

@app.task
def mail(user_id: UUID, template: str = "welcome") -> int:
    return current_job().attempt

@app.task(max_attempts=3)
async def charge(cents: int) -> str:
    return ""

@app.around
def hook(job: Job) -> Iterator[None]:
    yield

async def use() -> None:
    assert_type(mail(uuid4()), int)
    assert_type(await charge(1), str)
    assert_type(mail.using(delay="1m").enqueue(uuid4(), template="bye"), Enqueued)
    assert_type(await charge.enqueue_async(cents=1), Enqueued)
    Client().enqueue_many([mail.new_job(uuid4())])
    app.schedule("weekly", mail, "@weekly", payload={})
    mail.enqueue(7)  # wrong
    mail.enqueue()  # wrong
    mail.enqueue(uuid4(), templat="bye")  # wrong
    mail.using(delay="1m").enqueue("text")  # wrong
    mail.using(dealy="1m")  # wrong
    charge.new_job("1")  # wrong
    await charge.enqueue_async(1.5)  # wrong
    app.task(max_attempts="3")  # wrong
"""

# mypy reads only our own modules: the rest would take it ten times as long.
MYPY_INI = """
[mypy]
ignore_missing_imports = True
follow_imports = skip
[mypy-tickwell,tickwell.app,tickwell.handlers.*,tickwell.clients.client,tickwell.clients.new_job]
follow_imports = silent
"""


@pytest.mark.parametrize("checker", [["mypy"], ["pyright", "--pythonpath", sys.executable]], ids=lambda each: each[0])
def test_exactly_the_wrong_calls_are_flagged(tmp_path, checker):
    (tmp_path / "tickwell").symlink_to(ROOT / "tickwell")
    (tmp_path / "mypy.ini").write_text(MYPY_INI)
    (tmp_path / "program.py").write_text(PROGRAM)
    done = subprocess.run([sys.executable, "-m", *checker, "program.py"], capture_output=True, text=True)
    flagged = {int(line) for line in re.findall(r"program\.py:(\d+)[:\d]*[ -]+error", done.stdout)}
    wrong = {number for number, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")}
    assert flagged == wrong, done.stdout + done.stderr
