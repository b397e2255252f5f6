"""Schedulers and workers without their loops: the product's planners and statements, called when a step says so."""

from collections import namedtuple

from tests.model.manual.state import BrokenRuleError
from tickwell.scheduler import statements as leading
from tickwell.scheduler.planning import plan_expansion
from tickwell.scheduler.upkeep import record_unexpanded_spans
from tickwell.storage.connection import as_jsonb
from tickwell.worker import statements as working
from tickwell.worker.lanes import Lanes, Room

LOOKAHEAD, LEADER_LEASE, JOB_LEASE = 20, 15, 60

Attempt = namedtuple("Attempt", "worker job_id run is_live_tick")


class _AsyncSession:
    def __init__(self, db):
        self._db = db

    async def rows(self, query, parameters=None):
        return self._db.rows(query, parameters)


def _call(statement, db, *arguments):
    """Run one of a worker's statements. It never has to wait, so it needs no event loop."""
    try:
        statement(_AsyncSession(db), *arguments).send(None)
    except StopIteration as stop:
        return stop.value
    raise AssertionError(f"{statement.__name__} waited")


class Scheduler:
    def __init__(self, db, name):
        self.db, self.name, self.term = db, name, None

    def compete(self):
        epoch, _ = leading.hold_lease(self.db, self.name, LEADER_LEASE, None)
        self.term = epoch and leading.Term(self.name, epoch)
        return bool(epoch)

    def plan(self, *, paced=True):
        due = leading.due_schedules(self.db, LOOKAHEAD, 1000)
        return {schedule.name: plan_expansion(schedule, paced=paced) for schedule in due}

    def expand(self, *, paced=True):
        while plans := self.plan(paced=paced):
            stored, _ = leading.store_expansion(self.db, self.term, plans)
            if not stored:
                break

    def do_chores(self):
        leading.judge_ticks(self.db, self.term)
        record_unexpanded_spans(self.db, self.term, None)

    def prune(self, retention):
        query = "select tickwell.prune(%s, %s, %s, %s, null, null, 10000)"
        self.db.execute(query, (*self.term, f"{retention} s", f"{retention} s"))


class Worker:
    """`rules` has each job type's `claim_rules`."""

    takes_turns = True

    def __init__(self, db, name, rules, slots, reserve=0, queues=None):
        self.db, self.name, self.rules, self.slots, self.reserve, self.queues = db, name, rules, slots, reserve, queues
        self.held = []
        self.alive = True
        self._lanes = Lanes(rules, concurrency=slots, queues=queues, reserve=reserve)

    def report(self, **more):
        report = {"id": self.name, "kind": "worker", "version": "1", "pooled": False, "queues": self.queues}
        report |= {"job_types": [*self.rules], **more}
        self.db.execute("select tickwell.report_node(%s, %s, 0)", (as_jsonb(report), f"{JOB_LEASE} s"))

    def renew(self):
        if self.held:
            working.renew_attempts(self.db, self.name, JOB_LEASE, self.held)
        self.report()

    def reclaim(self):
        working.reclaim_jobs(self.db, self.name, JOB_LEASE)

    def finish(self, attempt, verdict, delay=None):
        """Returns whether the outcome was taken."""
        self.held.remove(attempt)
        if verdict == "done":
            outcomes = f"{{{attempt.job_id}}}", f"{{{attempt.run}}}", "[]"
        else:
            code = "HANDLER_ERROR" if verdict in ("retry", "dead") else None
            other = {"id": attempt.job_id, "run": attempt.run, "verdict": verdict, "code": code, "delay": delay}
            outcomes = "{}", "{}", as_jsonb([other | {"message": verdict}])
        rows = self.db.rows("select * from tickwell.finish_jobs(%s, %s, %s, null, %s)", (self.name, *outcomes))
        return all(status is not None for *_, status in rows)

    def fill(self):
        """Claim until the slots are full or nothing is left. Returns the new attempts."""
        before = len(self.held)
        now = self._survey()
        for _ in range(200):
            ticks = sum(attempt.is_live_tick for attempt in self.held)
            room = Room(self.slots - len(self.held), 0, ticks, len(self.held) - ticks)
            if not (visits := self._lanes.plan(room, now)):
                return self.held[before:]
            claim = _call(working.take_jobs, self.db, self.name, JOB_LEASE, *self._lanes.arguments(visits), [])
            self._lanes.record(visits, claim.notes, claim.clock)
            self.held += [Attempt(self.name, each.job_id, each.run, each.is_live_tick) for each in claim.attempts]
        raise BrokenRuleError("a worker comes to rest", "it claims without end")

    def _survey(self):
        survey = _call(working.survey_lanes, self.db, [*self.rules], self.queues)
        if survey.judge_at is not None and survey.judge_at <= survey.clock:
            for _ in range(50):
                _, again = _call(working.judge_due_ticks, self.db)
                if again is None or again > survey.clock:
                    break
            else:
                raise BrokenRuleError("a worker comes to rest", "it judges without end")
            survey = _call(working.survey_lanes, self.db, [*self.rules], self.queues)
        for head in survey.heads:
            if field := self.rules[head[0]].get("fair"):
                _call(working.sort_by_owner, self.db, tuple(head[:4]), field, (0.0, 0), 1000)
        self._lanes.note_survey(survey.heads, survey.clock)
        return survey.clock


class ReleasedWorker(Worker):
    """One of the first release, which knows neither turns nor a reserve."""

    takes_turns = False

    def __init__(self, db, name, rules, slots, reserve=0, queues=None):
        rules = {job_type: {k: v for k, v in each.items() if k != "fair"} for job_type, each in rules.items()}
        super().__init__(db, name, rules, slots, 0, queues)
        self._bookmark = None

    def fill(self):
        before = len(self.held)
        query = "select job_id, run, wait, next_bookmark from tickwell.claim_jobs(%s, %s, %s, %s, %s, %s)"
        for _ in range(3 + self.slots):
            free = self.slots - len(self.held)
            arguments = self.name, f"{JOB_LEASE} s", as_jsonb(self.rules), self.queues, free, self._bookmark
            *taken, (_, _, wait, self._bookmark) = self.db.rows(query, arguments)
            self.held += [Attempt(self.name, job_id, run, False) for job_id, run, *_ in taken]
            if wait is None or wait > 0.1:
                break
        return self.held[before:]
