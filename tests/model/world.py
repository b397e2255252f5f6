"""The steps. Each acts on the real database, tells the model, and has it explain what the database then shows.

Arguments are plain values, so a list of steps can be printed and replayed. A number picks among the jobs, attempts,
schedules or workers that there are, oldest first, and a step with nothing to pick does nothing.
"""

import math
from collections import namedtuple
from contextlib import contextmanager
from itertools import count

import psycopg

from tests.model.clock import EPOCH, Clock, instant
from tests.model.manual import ticks
from tests.model.manual.model import RETENTION, Model
from tests.model.manual.state import BrokenRuleError, JobType, Schedule, require
from tests.model.nodes import JOB_LEASE, LEADER_LEASE, ReleasedWorker, Scheduler, Worker
from tests.model.workflow_steps import WorkflowSteps, pick
from tickwell.scheduler import statements

JOB_TYPES = {
    "plain": JobType(),
    "fragile": JobType(max_attempts=1),
    "limited": JobType(concurrency=2),
    "keyed": JobType(concurrency=3, concurrency_per_org=1),
    "fair": JobType(fair=True),
    "fair_keyed": JobType(concurrency_per_org=2, fair=True),
}

Row = namedtuple(
    "Row", "id job_type queue priority org status code stop attempts runs schedule run_at tick last_tick count"
)
_ROWS = f"""
    select id, job_type::text, queue::text, priority::text, org::text, status, error_code, cancel_code, attempts, runs,
           schedule::text, date_part('epoch', run_at - '{EPOCH}'), date_part('epoch', scheduled_for - '{EPOCH}'),
           date_part('epoch', (result ->> 'to')::timestamptz - '{EPOCH}'), (result ->> 'count')::int
    from tickwell.job_queue order by id
"""


def claim_rules(job_type):
    per = job_type.concurrency_per_org and {"org": job_type.concurrency_per_org}
    limits = {name: value for name, value in {"total": job_type.concurrency, "per": per}.items() if value}
    rules = {"max_attempts": job_type.max_attempts, "limits": limits, "fair": job_type.fair and "org"}
    return {name: value for name, value in rules.items() if value}


RULES = {name: claim_rules(job_type) for name, job_type in JOB_TYPES.items()}


def cron(period):
    """A period that does not divide a minute must divide a day, so that its ticks count from the clock's start too."""
    return f"@every {period}s" if 60 % period else f"*/{period} * * * * *"


@contextmanager
def new_world(db):
    """All of it happens in one transaction, which is the cheapest way back to an empty database."""
    with db.connection.transaction(force_rollback=True):
        yield World(db)


def replay(db, steps, *, drain=True):
    with new_world(db) as world:
        for name, arguments in steps:
            world.do(name, **arguments)
        if drain:
            world.do("drain")
        return world


class World(WorkflowSteps):
    def __init__(self, db):
        self.db = db
        self.released = db.value("select to_regproc('tickwell.take_jobs') is null")
        self.clock = Clock(db)
        self.model = Model(JOB_TYPES, self.clock.now)
        self.steps = []
        self.workers = []
        self._numbers = count(1)
        self._leader = Scheduler(db, "scheduler")
        self._stale_plans = []
        self._policies_changed = False

    def do(self, step, **arguments):
        self.steps.append((step, arguments))
        self._move(0)
        try:
            getattr(self, step)(**arguments)
        except psycopg.Error as error:
            raise BrokenRuleError("no statement fails", error) from error

    def rows(self):
        return {row[0]: Row(*row) for row in self.db.rows(_ROWS)}

    def _look(self, made_by=None):
        rows = self.rows()
        self.model.explain(rows, made_by)
        self.model.compare(rows)

    def _move(self, seconds):
        self.clock.move(seconds)
        self.model.advance(self.clock.now)

    def _schedule(self, number):
        return pick([each for each in self.model.schedules.values() if not each.deleted], number)

    def _live_workers(self):
        return [worker for worker in self.workers if worker.alive]

    # Schedules.

    def create(
        self, period=10, catch_up="latest", overlap="allow", grace=300, jitter=0, job_type="plain", priority="normal"
    ):
        name = f"s{len(self.model.schedules)}"
        self.db.execute(
            "insert into tickwell.schedules (name, job_type, cron, catch_up, overlap, grace, jitter, priority)"
            " values (%s, %s, %s, %s, %s, %s, %s, %s)",
            (name, job_type, cron(period), catch_up, overlap, f"{grace} s", f"{jitter} s", priority),
        )
        self.model.schedules[name] = Schedule(name, period, catch_up, overlap, grace, jitter)

    def edit(self, schedule=0, **change):
        ((name, value),) = change.items()
        column, stored = ("cron", cron(value)) if name == "period" else (name, str(value))
        for each in self._schedule(schedule):
            self.db.execute(f"update tickwell.schedules set {column} = %s where name = %s", (stored, each.name))
            self.model.change_schedule(each, **change)
            self._policies_changed |= name == "overlap"
            self._look()

    def delete(self, schedule=0):
        for each in self._schedule(schedule):
            self.db.execute("delete from tickwell.schedules where name = %s", (each.name,))
            self.model.change_schedule(each, deleted=True)
            self._look()

    def trigger(self, schedule=0):
        for each in self._schedule(schedule):
            job_id = self.db.value("select tickwell.trigger_schedule(%s)", (each.name,))
            self._look("manual")
            require(job_id in self.model.jobs, "a trigger makes a job", job_id)

    def backfill(self, schedule=0, since=-20, until=0, force=False):
        """Its ends are on the clock, and the future is left out."""
        for each in self._schedule(schedule):
            asked = each.ticks_between(since - 1, min(until, self.clock.now))
            seconds = [int(instant(tick).timestamp()) for tick in asked]
            self.db.execute("select tickwell.backfill_ticks(%s, %s::bigint[], %s, false)", (each.name, seconds, force))
            made = {row.tick for row in self.rows().values() if row.id not in self.model.jobs}
            ticks.check_backfill(each, asked, made, force)
            self._look("backfill")

    # Jobs and queues.

    def enqueue(self, job_type="plain", orgs=(None,), queue="default", priority="normal", delay=0, **options):
        """One job for each of `orgs`. The options are `key`, `release_key`, `expires`, `debounce` and `max_wait`."""
        newer = {name: options.get(name) for name in ("expires", "debounce", "max_wait") if not self.released}
        newer = {name: value for name, value in newer.items() if value}
        debounce, key = newer.get("debounce"), options.get("key")
        release_key = bool(key and options.get("release_key"))
        run_at = round(self.clock.now + delay, 3)
        query = "select tickwell.enqueue(%s, '{}', %s, %s, %s, %s, %s, null, %s"
        query += "".join(f", {name} => '{seconds} s'" for name, seconds in newer.items()) + ")"
        for org in orgs:
            arguments = job_type, key, None if debounce else instant(run_at), priority, queue, org, release_key
            self.model.enqueue(
                self.db.value(query, arguments),
                job_type,
                key=key,
                release_key=release_key,
                debounce=debounce,
                max_wait=newer.get("max_wait"),
                queue=queue,
                priority=priority,
                org=org,
                run_at=run_at,
                deadline=round(self.clock.now + newer.get("expires", math.inf), 3),
            )
        self._look()

    def cancel(self, job=0):
        for each in pick(self.model.unfinished(), job):
            self.db.execute("select tickwell.cancel_job(%s)", (each.id,))
            self.model.cancel(each)
            self._look()

    def retry(self, job=0, ended=True, reset=False, delay=0):
        statuses = ("dead", "cancelled") if ended else ("pending", "failed", "running", "done")
        for each in pick([each for each in self.model.jobs.values() if each.status in statuses], job):
            self.db.execute("select tickwell.retry_job(%s, %s, %s)", (each.id, reset, f"{delay} s"))
            self.model.retry(each, reset, delay)
            self._look()

    def pause_queue(self, queue="default", paused=True):
        self.db.execute("select tickwell.set_queue_paused(%s, %s)", (queue, paused))
        (self.model.paused_queues.add if paused else self.model.paused_queues.discard)(queue)

    # Workers.

    def start_worker(self, slots=4, reserve=0, queues=None, released=False):
        kind = ReleasedWorker if released or self.released else Worker
        worker = kind(self.db, f"w{next(self._numbers)}", RULES, slots, min(reserve, slots - 1), queues)
        worker.report()
        self.workers.append(worker)

    def lose_worker(self, worker=0):
        """It falls silent, and another takes its place. It may still send outcomes."""
        for each in pick(self._live_workers(), worker):
            each.alive = False
            self.model.lost_workers.add(each.name)
            self.start_worker(each.slots, each.reserve, each.queues, not each.takes_turns)

    def claim(self, worker=0):
        for each in pick(self._live_workers(), worker):
            # A change of policy reaches ticks that wait with the next heartbeat.
            if self._policies_changed:
                self._beat([each])
            attempts = each.fill()
            rows = self.rows()
            self.model.explain(rows)
            self.model.claim(each, attempts)
            self.model.compare(rows)

    def finish(self, attempt=0, verdict="done", delay=0):
        held = [(worker, each) for worker in self.workers for each in worker.held]
        for worker, each in pick(held, attempt):
            self._finish(worker, each, verdict, delay)
            self._look()

    def turn_over(self, worker=0, times=5, verdict="done"):
        """The worker ends its oldest attempt and claims, again and again, which is how turns show."""
        for each in pick(self._live_workers(), worker):
            for _ in range(times):
                for attempt in each.held[:1]:
                    self._finish(each, attempt, verdict, 0)
                self._move(0)
                self.claim(worker)

    def _finish(self, worker, attempt, verdict, delay):
        # The first release has no word for "unstarted". Today's schema can only take it for a snooze.
        sent = "release" if verdict == "unstarted" and not worker.takes_turns else verdict
        accepted = worker.finish(attempt, sent, delay)
        self.model.finish(attempt, verdict if self.released else sent, delay, accepted)

    def _finish_all(self, verdict):
        for worker in self._live_workers():
            for attempt in list(worker.held):
                self._finish(worker, attempt, verdict, 3)

    def _beat(self, workers):
        for worker in workers:
            worker.renew()
        for worker in workers[:1]:
            worker.reclaim()
        self._look()

    # Schedulers.

    def lead(self, paced=True):
        if not paced:
            self._move(1)  # Beyond the pause that a paced catch-up has asked for.
        if not self._leader.compete():
            return
        self._leader.expand(paced=paced)
        self._look("live")
        self._leader.do_chores()
        self._look("live")
        for schedule in self.model.schedules.values():
            schedule.expanded_at = self.clock.now
        if not paced or all(schedule.catch_up != "all" for schedule in self.model.schedules.values()):
            self.model.check_ticks_are_recorded()

    def stall_leader(self, replaced=True):
        """It has planned an expansion, and freezes before it can store it."""
        if self._leader.compete():
            self._stale_plans.append((self._leader.term, self._leader.plan()))
        if replaced:
            self._leader = Scheduler(self.db, f"scheduler{next(self._numbers)}")

    def wake_leader(self):
        """The plans are stored late, under a term that may be over."""
        while self._stale_plans:
            term, plans = self._stale_plans.pop()
            statements.store_expansion(self.db, term, plans)
            self._look("live")

    def prune(self):
        if self._leader.compete():
            self._leader.prune(RETENTION)
            self._look()

    # Time.

    def wait(self, seconds=10, leader=True, claims=True, verdict=None):
        """Time passes with the workers alive. They end their attempts with `verdict`, or go on with them."""
        for passed in range(0, seconds, 10):
            self._move(min(10, seconds - passed))
            self._beat(self._live_workers())
            if leader:
                self.lead()
            if verdict:
                self._finish_all(verdict)
            for worker in range(len(self._live_workers()) if claims else 0):
                self.claim(worker)

    def outage(self, seconds):
        """No node reaches the database."""
        self._move(seconds)
        for worker in self._live_workers():
            worker.renew()

    def drain(self):
        """G4 and G2: once all is well again, every job ends and every tick is accounted for."""
        self._move(LEADER_LEASE)
        self.lead(paced=False)
        for number in range(len(self.model.schedules)):
            self.edit(number, paused=True)
            # One at a time, a long catch-up would take most of the test's time, and show nothing new.
            if any(len(ticks.contenders(each, self.clock.now)) > 30 for each in self._schedule(number)):
                self.edit(number, overlap="allow")
        for queue in sorted(self.model.paused_queues):
            self.pause_queue(queue, paused=False)
        for job in self.model.unfinished():
            if "signal" in job.records:
                self._signal(job)
        self.start_worker(slots=200)
        idle = 0
        while self.model.unfinished():
            self._finish_all("done")
            self._move(0)
            self.claim(-1)
            if self._live_workers()[-1].held:
                idle = 0
            elif self.model.unfinished():
                require((idle := idle + 1) < 10, "G4: no job stays stuck", *self.model.unfinished())
                self._move(JOB_LEASE / 3)
                self._beat(self._live_workers())
                self.lead()
        self.lead(paced=False)
