"""docs/jobs.md and docs/guarantees.md. It is told each step, and must then be able to explain every row."""

import math

from tests.model.manual import claims, ticks, workflows
from tests.model.manual.state import Job, require

RETENTION = 30


class Model:
    def __init__(self, job_types, now):
        self.job_types = job_types
        self.now = now
        self.jobs = {}
        self.schedules = {}
        self.paused_queues = set()
        self.lost_workers = set()
        self.turns_ahead = {}

    def unfinished(self):
        return [job for job in self.jobs.values() if not job.ended]

    def running(self):
        return [job for job in self.jobs.values() if job.status == "running"]

    def advance(self, now):
        for schedule in self.schedules.values():
            if not (schedule.paused or schedule.deleted):
                schedule.owed.update(schedule.ticks_between(self.now, now))
        self.now = now
        self._keep_up()

    def _keep_up(self):
        workflows.keep_up(self)
        for job in self.unfinished():
            job.missed |= not job.begun and job.deadline < self.now
            if job.follows and job.follows.ended:
                job.follows = None
            if job.schedule:
                ticks.keep_up(job, self.now)

    # What programs and operators do.

    def enqueue(self, job_id, job_type, *, key, release_key, debounce, max_wait, **fields):
        holders = [job for job in self.jobs.values() if key and job.key == key and not (job.release_key and job.ended)]
        holder = next((job for job in holders if not job.follows), None)
        if holder and not (debounce and holder.debounced_at and holder.job_type == job_type):
            require(job_id == holder.id, "a repeated key adds nothing", job_id, holder)
            return
        if job := next((job for job in holders if not job.runs), None):
            require(job_id == job.id, "a debounced call replaces the job that has not started", job_id, job)
            vars(job).update(fields, missed=False)
        else:
            require(job_id not in self.jobs, "a free key, or a debounced call during the run, makes a job", job_id)
            job = self.jobs[job_id] = Job(
                job_id, job_type, max_attempts=self.job_types[job_type].max_attempts, **fields
            )
            job.key, job.release_key, job.follows = key, release_key or bool(debounce), holder
            job.debounced_at = debounce and self.now
        if debounce:
            job.run_at = round(min(self.now + debounce, job.debounced_at + (max_wait or math.inf)), 3)

    def change_schedule(self, schedule, **changes):
        changes = {name: value for name, value in changes.items() if getattr(schedule, name) != value}
        if not changes:
            return
        if changes.keys() & {"period", "paused", "deleted"}:
            schedule.overtaken |= schedule.owed - schedule.recorded
        if "overlap" in changes:
            schedule.overlap_changed = True
            for job in schedule.jobs:
                if schedule.overlap == "allow" and not job.ended:
                    # One that was put back unstarted can be told from one that began only by its deadline.
                    job.had_turn &= job.begun or job.deadline == math.inf or job.kind == "catch-up" or job.missed
                    if job.just_retried:
                        job.begun = job.had_turn = False
                    job.exempt = job.had_turn
        if "deleted" in changes:
            left = "allow" if schedule.overlap == "allow" else "queue"
            changes |= {"catch_up": "latest", "overlap": None if schedule.overlap_changed else left}
        vars(schedule).update(changes, expanded_at=-math.inf)
        for job in [job for job in schedule.jobs if job.tick > self.now and job.kind == "live" and not job.ended]:
            del self.jobs[job.id]
            schedule.jobs.remove(job)
            schedule.recorded.discard(job.tick)
        self._keep_up()

    def cancel(self, job, code="CANCELLED"):
        if job.status == "running":
            job.stop = code
        elif job.waiting:
            job.end("cancelled", code, self.now)

    def retry(self, job, reset, delay):
        if job.status in ("running", "done", "skipped"):
            return
        job.run_at = job.last_due = round(self.now + delay, 3)
        job.first_due = min(job.first_due, job.run_at)
        if job.ended:
            job.first_due, job.begun, job.had_turn, job.exempt = job.run_at, False, False, False
            job.key, job.follows = None if job.release_key else job.key, None
        job.attempts = 0 if reset else job.attempts
        job.max_attempts = max(job.max_attempts, job.attempts + 1)
        job.status, job.code, job.ended_at, job.deadline, job.missed = "pending", None, None, math.inf, False
        job.catch_ups, job.just_retried = set(), True
        if job.kind in ("live", "catch-up"):
            job.kind = "manual"
        job.suspended = False
        workflows.reopen_the_last_gather(self, job)

    # What workers do.

    def is_current(self, attempt):
        job = self.jobs.get(attempt.job_id)
        return job is not None and (job.status, job.worker, job.runs) == ("running", attempt.worker, attempt.run)

    def finish(self, attempt, verdict, delay, accepted):
        job, current = self.jobs.get(attempt.job_id), self.is_current(attempt)
        require(accepted == current, "G5: only the current attempt writes an outcome", attempt, job)
        if current:
            self._end_attempt(job, verdict, delay)

    def _end_attempt(self, job, verdict, delay):
        job.attempts -= verdict in ("release", "unstarted", "suspend")
        job.begun = job.begun_before or verdict != "unstarted"
        if verdict == "done":
            job.end("done", None, self.now)
        elif job.stop:
            job.end("cancelled", job.stop, self.now)
        elif verdict == "dead" or (verdict == "retry" and job.attempts >= job.max_attempts):
            job.end("dead", None, self.now)
        else:
            job.status, job.worker = "failed" if verdict == "retry" else "pending", None
            job.run_at = job.run_at if delay is None else round(self.now + delay, 3)
            if verdict == "suspend":
                job.suspended, job.run_at = True, workflows.next_look(job, self.now)
        self._keep_up()

    def claim(self, worker, attempts):
        started = sorted((self.jobs[attempt.job_id] for attempt in attempts), key=lambda job: job.rank)
        for job in started:
            claims.check_start(self, job, worker)
            claims.check_priority(self, job, worker)
            job.status, job.worker, job.attempts, job.runs = "running", worker.name, job.attempts + 1, job.runs + 1
            job.begun_before, job.begun, job.had_turn, job.just_retried = job.begun, True, True, False
            job.suspended = False
        for schedule in self.schedules.values():
            ticks.check_judged(schedule, self.now)
        for job in self.unfinished():
            require(job.schedule or job.begun or not job.missed, "a job that has expired is skipped", job)
        claims.check_what_is_left(self, worker, started)

    # What the database shows.

    def explain(self, rows, made_by=None):
        """Take in what has happened by itself. `made_by` is the kind of tick that the step may have made."""
        for row in rows.values():
            if row.id not in self.jobs:
                self._add_tick(row, made_by)
        self._keep_up()

        losses = []
        for job in self.unfinished():
            if (row := rows.get(job.id)) is None:
                # Folded into the record of a long gap.
                folded = job.schedule and any(self._covers(each, job) for each in rows.values())
                require(folded, "G4: no job vanishes", job)
                job.end("skipped", "MISSED", self.now)
                losses.append((job, "MISSED"))
            elif job.status == "running" and row.status != "running" and job.worker in self.lost_workers:
                self._end_attempt(job, "retry", None)
            elif job.status == "running" and row.stop and not job.stop:
                job.stop = row.stop
                losses.append((job, row.stop))
            elif job.waiting and row.status in ("skipped", "cancelled"):
                job.end(row.status, row.code, self.now)
                losses.append((job, row.code))
                workflows.keep_up(self)
        for job in self.unfinished():
            if job.records and job.id in rows:
                workflows.allow_an_early_look(job, rows[job.id], self.now)
        for job, code in losses:
            if job.schedule:
                ticks.check_loss(job, code, self.now)
            else:
                require(code == "EXPIRED" and job.missed, "G4: a job runs unless it has expired", job)

        for job in [job for job in self.jobs.values() if job.id not in rows]:
            job.pruned = self.now - job.ended_at > RETENTION
            folded = job.code == "MISSED" and any(self._covers(row, job) for row in rows.values())
            require(job.pruned or folded, "history is kept for the retention", job)
            workflows.check_pruned(self, job, rows)
            del self.jobs[job.id]

    def compare(self, rows):
        for job in self.jobs.values():
            row = rows[job.id]
            same = (row.status, row.attempts, row.runs, row.stop) == (job.status, job.attempts, job.runs, job.stop)
            require(same and abs(row.run_at - job.run_at) < 1e-5, "a job is as its steps left it", job, row)

    def check_ticks_are_recorded(self):
        """A leader has done all that it had to."""
        for schedule in self.schedules.values():
            require(
                schedule.owed <= schedule.recorded, "G2: no tick vanishes", sorted(schedule.owed - schedule.recorded)
            )

    @staticmethod
    def _covers(row, job):
        return row.schedule == job.schedule.name and row.count and row.tick <= job.tick <= row.last_tick

    def _add_tick(self, row, kind):
        require(row.schedule and kind, "no job comes from nowhere", row)
        schedule = self.schedules[row.schedule]
        budget = self.job_types[row.job_type].max_attempts
        job = Job(row.id, row.job_type, row.queue, row.priority, row.org, row.run_at, budget, kind=kind)
        job.schedule, job.tick = schedule, row.tick
        job.first_due = job.last_due = max(row.run_at, self.now)
        if kind == "live":
            self._place_leaders_tick(job, row)
        if kind != "manual":
            schedule.recorded.add(row.tick)
        self.jobs[job.id] = job
        schedule.jobs.append(job)

    def _place_leaders_tick(self, job, row):
        schedule = job.schedule
        coming = job.tick > self.now and job.tick % schedule.period == 0 and not (schedule.paused or schedule.deleted)
        require(job.tick in schedule.owed or coming, "a schedule fires only at its times", row)
        require(0 <= row.run_at - job.tick <= schedule.jitter, "jitter is a bounded delay", row)
        job.deadline = row.run_at + schedule.grace
        if job.tick + schedule.period + schedule.jitter <= self.now and schedule.overlap != "replace":
            job.kind = "catch-up"

        span = {tick for tick in schedule.owed if job.tick <= tick <= (row.last_tick or job.tick)}
        if row.count:
            require(len(span - schedule.recorded) <= row.count <= len(span), "G2: a gap is counted", row)
            schedule.recorded |= span
        elif row.code != "SCHEDULE_CHANGED":
            require(job.tick not in schedule.recorded, "G1: a tick becomes one job", row)
        if row.code == "SCHEDULE_CHANGED":
            require(span <= schedule.overtaken | schedule.recorded, "G2: a tick is skipped for a reason", row)
            job.kind = "catch-up"
            job.end("skipped", row.code, self.now)
