"""What the handlers really ran. It is a file, so that it depends on nothing that the drill tests."""

import json
import os
import time
from pathlib import Path
from typing import Literal, NamedTuple

from tickwell.handlers.job import Job

# In the current folder of the drill's nodes.
LEDGER = "ledger.jsonl"

# A handler has "hung" once it will not end unless stopped, and has "outlasted" a long wait to be replaced.
Step = Literal["started", "returned", "hung", "outlasted", "stepped"]


class Entry(NamedTuple):
    step: Step
    at: float
    job_id: int
    attempt: int
    schedule: str | None = None
    tick: float | None = None
    pid: int = 0


def record(step: Step, job: Job, number: int | None = None) -> None:
    """`number` takes the attempt's place: a workflow, which resumes within an attempt, gives its run."""
    tick = job.scheduled_for.timestamp() if job.scheduled_for else None
    entry = Entry(step, time.time(), job.id, number or job.attempt, job.schedule, tick, os.getpid())
    # One unbuffered append, which other writers cannot split. A kill can cut it, so it starts its own line.
    with open(LEDGER, "ab", buffering=0) as file:
        file.write(b"\n" + json.dumps(entry).encode())


def read_ledger(folder: Path) -> list[Entry]:
    path = folder / LEDGER
    lines = path.read_bytes().splitlines() if path.exists() else []
    return [Entry(*json.loads(line)) for line in lines if line.endswith(b"]")]
