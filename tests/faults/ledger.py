"""Judging a test by what the handlers really did."""

import json
from collections import Counter
from datetime import timedelta
from typing import NamedTuple

from tests.harness import wait_until

WRITERS = ("write", "write_async")


class Run(NamedTuple):
    job_id: int
    attempt: int
    pid: int


class Ledger:
    def __init__(self, folder, db):
        self.db = db
        self._folder = folder
        self._file = folder / "ledger"
        self._file.touch()
        db.execute("create table effects (job_id bigint, at timestamptz default clock_timestamp())")

    def enqueue(self, job_type, count=1, **payload):
        query = "select tickwell.enqueue(%s, %s) from generate_series(1, %s)"
        return self.db.column(query, (job_type, json.dumps(payload), count))

    def enqueue_writers(self, count=1, **payload):
        return [job_id for job_type in WRITERS for job_id in self.enqueue(job_type, count, **payload)]

    def release(self, name):
        """Let the jobs go that were enqueued with `until=name`."""
        (self._folder / name).touch()

    def runs(self, ids=None):
        runs = [Run(*json.loads(line)) for line in self._file.read_text().split("\n")[:-1]]
        wanted = None if ids is None else set(ids)
        return [run for run in runs if wanted is None or run.job_id in wanted]

    def wait_for_start(self, ids):
        wait_until(lambda: len({run.job_id for run in self.runs(ids)}) == len(ids), what="the jobs to start")

    def wait_for_done(self, ids):
        query = "select count(*) from tickwell.job_queue where id = any (%s) and status = 'done'"
        wait_until(lambda: self.db.value(query, (ids,)) == len(ids), 60, what=f"{len(ids)} jobs to be done")

    def expect_one_run(self, ids):
        """Each job ends done, having run once, on its first attempt."""
        self.wait_for_done(ids)
        assert sorted((run.job_id, run.attempt) for run in self.runs(ids)) == [(job_id, 1) for job_id in sorted(ids)]

    def expect_one_effect(self, ids):
        """Each job ends done, and what it wrote in its transaction is there once, however often it ran."""
        self.wait_for_done(ids)
        assert Counter(self.db.column("select job_id from effects where job_id = any (%s)", (ids,))) == Counter(ids)

    def tick_every_second(self):
        self.db.execute(
            "insert into tickwell.schedules (name, job_type, cron, catch_up) values ('beat', 'write', %s, 'all')",
            ("* * * * * *",),
        )
        self._first_tick = self.db.value("select created_at from tickwell.schedules") + timedelta(seconds=1.5)

    def expect_every_tick(self, more=1):
        """Every second since `tick_every_second`, and `more` from now, had one job with one effect, never early."""
        last = self.db.value("select date_trunc('second', now()) + make_interval(secs => %s)", (more,))
        query = "select id, scheduled_for from tickwell.job_queue where scheduled_for <= %s order by scheduled_for"
        wait_until(lambda: last in dict(self.db.rows(query, (last,))).values(), what="the last tick to be expanded")
        ticks = dict(self.db.rows(query, (last,)))
        instants = list(ticks.values())
        assert instants[0] <= self._first_tick
        assert instants == [instants[0] + timedelta(seconds=n) for n in range(len(instants))]
        self.expect_one_effect(list(ticks))
        early = "select job_id from effects join tickwell.job_queue on id = job_id where at < scheduled_for"
        assert self.db.column(early) == []

    def wait_for_wake_ups(self, channel, workers=1):
        query = "select count(*) from tickwell.nodes where kind = 'worker' and wake_ups = %s and expires_at > now()"
        wait_until(lambda: self.db.value(query, (channel,)) == workers, what=f"{workers} workers on {channel}")
