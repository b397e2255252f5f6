"""What the handlers really ran. It is a file, so that it depends on nothing that the drill tests."""

import json
import time
from pathlib import Path
from typing import Literal, NamedTuple

from tickwell.handlers.job import Job

# In the current folder of the drill's nodes.
LEDGER = "ledger.jsonl"


class Entry(NamedTuple):
    step: Literal["started", "returned"]
    at: float
    job_id: int
    attempt: int
    schedule: str | None = None
    tick: float | None = None


def record(step: Literal["started", "returned"], job: Job) -> None:
    tick = job.scheduled_for.timestamp() if job.scheduled_for else None
    entry = Entry(step, time.time(), job.id, job.attempt, job.schedule, tick)
    # One unbuffered append, which other writers cannot split. A kill can cut it, so it starts its own line.
    with open(LEDGER, "ab", buffering=0) as file:
        file.write(b"\n" + json.dumps(entry).encode())


def read_ledger(folder: Path) -> list[Entry]:
    path = folder / LEDGER
    lines = path.read_bytes().splitlines() if path.exists() else []
    return [Entry(*json.loads(line)) for line in lines if line.endswith(b"]")]
