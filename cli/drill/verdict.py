"""Judging the guarantees from the evidence. A `Report` is also what `--json` prints."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import median

from tickwell.cli.drill import faults
from tickwell.cli.drill.evidence import Evidence
from tickwell.cli.drill.faults import Strike
from tickwell.cli.drill.job_rules import JobRules
from tickwell.cli.drill.ledger import Entry
from tickwell.cli.drill.statements import StoredJob
from tickwell.cli.drill.tick_rules import TickRules
from tickwell.cli.drill.workflow_rules import against_records, count_workflows

# A busy machine may hold a tick up for a moment. It takes a fault to hold one up for this many seconds.
_DELAYED = 2
_EXAMPLES = 5
_ON_SCHEDULERS = {fault.__name__ for fault in faults.SCHEDULER_FAULTS}

Tick = tuple[str, float]


@dataclass
class Spread:
    count: int
    median: float
    p99: float
    max: float


@dataclass
class Guarantee:
    name: str
    promise: str
    violations: int
    examples: list[str]


@dataclass
class FaultReport:
    fault: str
    target: str | None
    # Seconds: since the first tick; until another node led; until the target's jobs had started elsewhere.
    at: float
    takeover: float | None
    rerun: float | None


@dataclass
class Report:
    passed: bool
    seed: int | None
    seconds: int
    ticks: dict[str, int]
    jobs: dict[str, int]
    transactions: dict[str, int]
    lateness_ms: dict[str, Spread]
    takeover_ms: dict[str, Spread]
    guarantees: list[Guarantee]
    faults: list[FaultReport]
    stall: str | None
    # These two are empty in the failover test.
    rules: list[Guarantee]
    exercised: dict[str, dict[str, int]]
    evidence: str | None = None


def judge(evidence: Evidence, seed: int | None) -> Report:
    case = _Case(evidence)
    missed, doubled, lost, stuck = case.missed(), case.doubled(), case.lost(), case.stuck()
    ticks, jobs = TickRules(evidence), JobRules(evidence)
    guarantees = _findings(
        ("G1", "A tick becomes one job", doubled + ticks.doubled()),
        ("G2", "No tick vanishes", missed + ticks.vanished()),
        ("G3", "Losing schedulers leaves ticks on time", case.mistimed() + jobs.early()),
        ("G4", "A committed job runs, and none stays stuck", lost + stuck),
        ("G5", "Only the current attempt writes an outcome", case.unfenced()),
        ("G6", "job.transaction() commits exactly once", case.miscounted()),
    )
    rules, exercised = [], {}
    if evidence.is_wide:
        rules = _findings(
            ("R1", "Missed ticks run or are skipped as catch_up says", ticks.against_catch_up()),
            ("R2", "Ticks wait, skip and replace as overlap says", ticks.against_overlap()),
            ("R3", "No concurrency limit is exceeded", jobs.over_limits()),
            ("R4", "Higher priorities go first", jobs.against_priority()),
            ("R5", "The owners of a fair job type take turns", jobs.unfair()),
            ("R6", "A handler that hangs or crashes costs one attempt", jobs.uncontained()),
            ("R7", "What an operator does takes effect", jobs.against_operator() + ticks.against_operator()),
            ("R8", "A workflow resumes from its records", list(against_records(evidence))),
        )
        exercised = {"policy_ticks": ticks.counts(), **jobs.counts(), "workflows": count_workflows(evidence)}
    return Report(
        passed=evidence.stall is None and not any(guarantee.violations for guarantee in guarantees + rules),
        seed=seed,
        seconds=len(evidence.ticks),
        ticks={
            "expected": len(case.expected),
            "ran": len(case.lateness),
            "missed": len(missed),
            "doubled": len(doubled),
        },
        jobs={
            "enqueued": len(evidence.accepted),
            "lost": len(lost),
            "stuck": len(stuck),
            "retried": sum(len(case.starts[job.id]) > 1 for job in evidence.jobs if job.schedule is None),
        },
        transactions={
            "count": len(case.owed),
            "expected_total": sum(case.owed.values()),
            "total": sum(amount for _, amount in evidence.deposits),
        },
        lateness_ms=_spreads((case.weather(at), late) for (_, at), late in case.lateness.items()),
        takeover_ms=_spreads((s.fault, s.takeover) for s in evidence.strikes if s.takeover is not None),
        guarantees=guarantees,
        faults=[case.describe(strike) for strike in evidence.strikes],
        stall=evidence.stall,
        rules=rules,
        exercised=exercised,
    )


def _findings(*checks: tuple[str, str, list[str]]) -> list[Guarantee]:
    return [Guarantee(name, promise, len(found), found[:_EXAMPLES]) for name, promise, found in checks]


class _Case:
    """Its ticks are those of the every-second schedules, which must all run."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.expected: list[Tick] = [(name, at) for at in evidence.ticks for name in evidence.schedules]
        # Later ticks go on running between the reading of the jobs and that of the ledger.
        self.due = [job for job in evidence.jobs if job.tick is None or job.tick <= evidence.ticks[-1]]
        self.given_up = {job.id for job in evidence.jobs if self._may_end_undone(job)}
        waived = {job.key for job in evidence.jobs if job.id in self.given_up}
        self.owed = {key: amount for key, amount in evidence.accepted.items() if amount and key not in waived}
        self.starts: defaultdict[int, list[Entry]] = defaultdict(list)
        self.returned: dict[tuple[int, int], float] = {}
        self.jobs_of: defaultdict[Tick, set[int]] = defaultdict(set)
        self.lateness: dict[Tick, float] = {}
        for entry in sorted(evidence.ledger, key=lambda entry: entry.at):
            if entry.step == "returned":
                self.returned.setdefault((entry.job_id, entry.attempt), entry.at)
            if entry.step != "started":
                continue
            self.starts[entry.job_id].append(entry)
            if entry.schedule in evidence.schedules and entry.tick is not None and entry.tick <= evidence.ticks[-1]:
                self.jobs_of[entry.schedule, entry.tick].add(entry.job_id)
                self.lateness.setdefault((entry.schedule, entry.tick), entry.at - entry.tick)
        self._weather = self._chart_weather()

    def weather(self, tick: float) -> str:
        return self._weather.get(int(tick), "no_fault")

    def missed(self) -> list[str]:
        return [f"{self._name(tick)} never ran" for tick in self.expected if tick not in self.lateness]

    def doubled(self) -> list[str]:
        # A twin that is still waiting for its time counts too.
        jobs_of = {tick: set(ids) for tick, ids in self.jobs_of.items()}
        for job in self.evidence.jobs:
            if job.schedule in self.evidence.schedules and job.tick is not None:
                jobs_of.setdefault((job.schedule, job.tick), set()).add(job.id)
        return [f"{self._name(tick)} became jobs {sorted(ids)}" for tick, ids in jobs_of.items() if len(ids) > 1]

    def mistimed(self) -> list[str]:
        created = {job.id: job.created_at for job in self.evidence.jobs}
        found = []
        for tick, late in self.lateness.items():
            excused = self.weather(tick[1]) == "other_faults"
            if late < 0:
                found.append(f"{self._name(tick)} ran {-late:.3f} s early")
            elif late > _DELAYED and not excused and not self.evidence.is_wide:
                found.append(f"{self._name(tick)} ran {late:.3f} s late")
            elif min(created.get(job_id, 0) for job_id in self.jobs_of[tick]) > tick[1] and not excused:
                found.append(f"{self._name(tick)} was not expanded until after its time")
        return found

    def lost(self) -> list[str]:
        stored = {job.key for job in self.evidence.jobs}
        gone = [f"{key} was accepted and is gone" for key in self.evidence.accepted if key not in stored]
        return gone + [
            f"job {job.id} is {job.status} after {len(self.starts[job.id])} runs"
            for job in self.evidence.jobs
            if job.finished_at is not None
            and job.id not in self.given_up
            and (job.status != "done" or not self.starts[job.id])
        ]

    def stuck(self) -> list[str]:
        return [f"job {job.id} is still {job.status}" for job in self.due if job.finished_at is None]

    def unfenced(self) -> list[str]:
        return [f"job {job.id} {problem}" for job in self.due if (problem := self._fence_problem(job))]

    def miscounted(self) -> list[str]:
        made = Counter(self.evidence.deposits)
        owed = Counter(self.owed.items())
        wrong = (made - owed) + (owed - made)
        return [f"{key} deposited {amount} {made[key, amount]} times" for key, amount in wrong]

    def describe(self, strike: Strike) -> FaultReport:
        reruns = [self.starts[job_id][1].at for job_id in strike.job_ids if len(self.starts[job_id]) > 1]
        return FaultReport(
            strike.fault,
            strike.target,
            at=round(strike.began - self.evidence.ticks[0], 3),
            takeover=None if strike.takeover is None else round(strike.takeover, 3),
            rerun=round(max(reruns) - strike.began, 3) if reruns else None,
        )

    def _may_end_undone(self, job: StoredJob) -> bool:
        """Whether a tick's policies or an operator really asked for it is for the rules to say."""
        if job.status == "dead":
            return job.max_attempts is not None and job.attempts == job.max_attempts
        if job.status == "cancelled" and self.evidence.actions_on("cancel", job.id):
            return True
        has_policies = any(job.schedule == timetable.name for timetable in self.evidence.timetables)
        return has_policies and job.status in ("skipped", "cancelled")

    def _fence_problem(self, job: StoredJob) -> str | None:
        if (runs := len(self.starts[job.id])) > job.claims:
            return f"ran {runs} times on {job.claims} claims"
        if job.status != "done":
            return None
        # A transaction completes its job before the handler returns, which a kill may then prevent.
        in_transaction = self.evidence.accepted.get(job.key or "")
        if job.result != job.attempts and not (in_transaction and job.result is None):
            return f"holds the result {job.result}, which is not that of its last attempt, number {job.attempts}"
        if not in_transaction and self.returned.get((job.id, job.attempts), math.inf) > (job.finished_at or 0):
            return f"was done before attempt {job.attempts} returned"
        return None

    def _chart_weather(self) -> dict[int, str]:
        """What was going on at each second. Faults of workers or the database may rightly delay a tick."""
        chart: dict[int, str] = {}
        for strike in self.evidence.strikes:
            if strike.fault in _ON_SCHEDULERS:
                name = "leader_kills" if strike.fault == faults.kill_leader.__name__ else "scheduler_faults"
                chart |= dict.fromkeys(_seconds(strike.began, strike.ended), name)
        for strike in self.evidence.strikes:
            if strike.fault not in _ON_SCHEDULERS:
                # The tick just before may have been claimed and not yet started.
                chart |= dict.fromkeys(_seconds(strike.began - 1, strike.ended + _DELAYED), "other_faults")
        return chart

    def _name(self, tick: Tick) -> str:
        return f"the tick of {tick[0]} at {tick[1] - self.evidence.ticks[0]:.0f} s"


def _seconds(since: float, until: float) -> range:
    return range(math.ceil(since), math.floor(until) + 1)


def _spreads(samples: Iterable[tuple[str, float]]) -> dict[str, Spread]:
    """From seconds, each under a name, to the spread of each name in milliseconds."""
    groups: defaultdict[str, list[float]] = defaultdict(list)
    for name, seconds in samples:
        groups[name].append(round(seconds * 1000, 1))
    return {
        name: Spread(len(values), round(median(values), 1), sorted(values)[len(values) * 99 // 100], max(values))
        for name, values in groups.items()
    }
