"""Redis, late acknowledgement and no results. Tuned, it runs in one process and prefetches 100."""

import json
import multiprocessing
import os
import sys
import tempfile
import time

from celery import Celery
from celery.schedules import crontab
from protocol import ARGUMENT, COMMAND, COUNT, DEFAULTS, OTHER_TYPES, burst_fields, produce_blocking

app = Celery("bench", broker=os.environ["BENCH_REDIS"])
app.conf.update(task_acks_late=True, task_ignore_result=True, timezone="UTC")

# Its default pool forks, so the delays are kept in shared memory.
_started, _delays = multiprocessing.Value("i"), multiprocessing.Array("d", 2000, lock=False)


@app.task(name="noop")
def noop(due):
    delay = time.time() - due
    with _started.get_lock():
        if _started.value < len(_delays):
            _delays[_started.value] = delay
        _started.value += 1
        if _started.value == COUNT:
            print(json.dumps(_delays[:COUNT]), file=sys.__stdout__, flush=True)


def other(due):
    pass


for name in OTHER_TYPES:
    app.task(name=name)(other)


def many(payloads):
    with app.producer_or_acquire() as producer:
        for payload in payloads:
            noop.apply_async(kwargs=payload, producer=producer)


if COMMAND in ("enqueue", "trickle"):
    produce_blocking(lambda payload: noop.apply_async(kwargs=payload), many)
else:
    flags = [] if DEFAULTS else ["--pool=solo", "--prefetch-multiplier=100", "--without-mingle", "--without-gossip"]
    if COMMAND == "burst":
        _, minute, hour = burst_fields()
        entry = {"task": "noop", "schedule": crontab(minute=minute, hour=hour), "args": [ARGUMENT]}
        app.conf.beat_schedule = {f"s{number}": entry for number in range(COUNT)}
        flags += ["--beat", f"--schedule={tempfile.mkdtemp()}/beat"]
    app.start(["--quiet", "worker", "--loglevel=error", *flags])
