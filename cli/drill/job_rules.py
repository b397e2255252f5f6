"""The rules of docs/limits.md and docs/jobs.md, held against the history of every job."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise

from tickwell.cli.drill.evidence import Evidence
from tickwell.cli.drill.faults import Strike
from tickwell.cli.drill.history import Change, Life
from tickwell.cli.drill.plan import FAIR_CONTEST, LIMITS, PRIORITY_CONTEST, TIMEOUT
from tickwell.cli.drill.statements import StoredJob

_RANKS = {"high": 0, "normal": 1, "low": 2}
# A worker may be in the middle of a round of owners when they come, so it can serve one twice before another once.
_MOST_TURNS_AHEAD = 2
# Seconds from the start of a fault within which it has ended the sessions that it ends.
_TIME_TO_CUT = 2

# A job type, the field of a limit or None, and its value.
LimitKey = tuple[str, str | None, object]


class JobRules:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._lives = [life for own in evidence.lives.values() for life in own]
        # Each claim, and the change that ended its attempt.
        self._attempts: list[tuple[StoredJob, Change, Change | None]] = [
            (life.job, change, after)
            for life in self._lives
            for change, after in pairwise([*life.changes, None])
            if change is not None and change.status == "running"
        ]

    def early(self) -> list[str]:
        return [
            f"job {job.id} was claimed {due - claim.at:.3f} s early"
            for job, claim, _ in self._attempts
            if claim.at < (due := max(claim.run_at, job.tick or 0))
        ]

    def over_limits(self) -> list[str]:
        return [
            f"job {job_id} made {count} of {name} run at once{f' for {field} {value}' if field else ''}"
            for (name, field, value), job_id, count in self._occupancy()
            if count > LIMITS[name][field]
        ]

    def against_priority(self) -> list[str]:
        """A job that a worker passes over may be in another's claim. Not so if it then takes that job itself."""
        found = []
        for contest in self._contests(PRIORITY_CONTEST):
            inversions = (
                f"{claim.worker} took job {job.id} ({job.priority}) before job {other.id} ({other.priority})"
                for job, claim in contest
                for other, later in contest
                if later.worker == claim.worker
                and later.decided_at > claim.decided_at
                and _RANKS[other.priority] < _RANKS[job.priority]
                and not self._may_have_undone_a_claim(other.created_at, later.at)
            )
            found += [inversion] if (inversion := next(inversions, None)) else []
        return found

    def unfair(self) -> list[str]:
        found = []
        for contest in self._contests(FAIR_CONTEST):
            turns: defaultdict[tuple[str | None, str | None], set[float]] = defaultdict(set)
            waiting = {job.org for job, _ in contest}
            for job, claim in contest:
                waiting.discard(job.org)
                turns[claim.worker, job.org].add(claim.decided_at)
                if waiting and (count := len(turns[claim.worker, job.org])) > _MOST_TURNS_AHEAD:
                    found.append(f"{claim.worker} gave {job.org} {count} turns in {job.queue} while others had none")
                    break
        return found

    def uncontained(self) -> list[str]:
        evidence = self._evidence
        found = [f"process {pid} hung, and was never killed" for pid in evidence.survivors]
        steps: defaultdict[tuple[int, int], list[str]] = defaultdict(list)
        for entry in sorted(evidence.ledger, key=lambda entry: entry.at):
            if entry.step != "returned":
                steps[entry.job_id, entry.attempt].append(entry.step)
        for job in evidence.jobs:
            # A hand-back or a reset repeats an attempt's number, so it is the last run under that number that counts.
            if job.status == "done" and steps[job.id, job.attempts][-1:] == ["hung"]:
                found.append(f"job {job.id} is done by attempt {job.attempts}, which hung until it was stopped")
        for job, claim, end in self._attempts:
            if end and end.status == "failed" and end.code == "TIMEOUT" and end.at - claim.decided_at < TIMEOUT - 0.01:
                found.append(f"job {job.id} timed out after {end.at - claim.decided_at:.3f} s")
        return found

    def against_operator(self) -> list[str]:
        return [*self._against_cancels(), *self._against_retries(), *self._against_pauses()]

    def counts(self) -> dict[str, dict[str, int]]:
        """How often the rules had something to judge."""
        codes = Counter(end.code for _, _, end in self._attempts if end and end.status in ("failed", "dead"))
        return {
            "attempts": {
                "claimed": len(self._attempts),
                "filled_a_limit": len(
                    {job_id for (name, field, _), job_id, count in self._occupancy() if count == LIMITS[name][field]}
                ),
                "timed_out": codes["TIMEOUT"],
                "crashed": codes["HANDLER_CRASHED"],
                "reclaimed": codes["JOB_LOCK_TIMEOUT_RECLAIMED"],
            },
            "contests": {
                "by_priority": len(self._contests(PRIORITY_CONTEST)),
                "by_owner": len(self._contests(FAIR_CONTEST)),
            },
            "actions": dict(sorted(Counter(action.kind for action in self._evidence.actions).items())),
        }

    def _occupancy(self) -> Iterator[tuple[LimitKey, int, int]]:
        """For each claim and each limit on it: the job, and how many were then running under that limit."""
        steps: list[tuple[float, int, int, LimitKey]] = []
        for job, claim, end in self._attempts:
            for field in LIMITS.get(job.job_type, ()):
                key = (job.job_type, field, field and (job.org if field == "org" else job.payload[field]))
                steps += [(claim.at, 1, job.id, key), (end.at if end else math.inf, -1, job.id, key)]
        running: Counter[LimitKey] = Counter()
        for _, step, job_id, key in sorted(steps, key=lambda each: each[:2]):
            running[key] += step
            if step > 0:
                yield key, job_id, running[key]

    def _contests(self, prefix: str) -> list[list[tuple[StoredJob, Change]]]:
        """The first claims of each contest's jobs, in order."""
        contests = defaultdict(list)
        for life in self._lives:
            if life.job.queue.startswith(prefix) and life.first_claim:
                contests[life.job.queue].append((life.job, life.first_claim))
        return [sorted(claims, key=lambda each: each[1].at) for claims in contests.values()]

    def _may_have_undone_a_claim(self, since: float, until: float) -> bool:
        """A claim that is rolled back leaves no trace, and has hidden its jobs from other workers meanwhile."""
        return any(
            _cuts_claims(strike) and since - _TIME_TO_CUT <= strike.began <= until + _TIME_TO_CUT
            for strike in self._evidence.strikes
        )

    def _against_cancels(self) -> Iterator[str]:
        for life in self._lives:
            cancels = [each for each in self._evidence.actions_on("cancel", life.job.id) if each.ended >= life.born]
            if life.ended_as("cancelled"):
                is_replaced = life.job.schedule is not None and life.ended_as("cancelled", "REPLACED")
                if not is_replaced and not any(cancel.began <= life.ended_at for cancel in cancels):
                    yield f"job {life.job.id} was cancelled, and nobody had asked for that"
            for cancel in cancels:
                if any(claim.at > cancel.ended for claim in life.claims):
                    yield f"job {life.job.id} was claimed after it had been cancelled"

    def _against_retries(self) -> Iterator[str]:
        for job_id, lives in self._evidence.lives.items():
            retries = self._evidence.actions_on("retry", job_id)
            for earlier, later in pairwise(lives):
                if earlier.ended_as("done") or not any(each.began <= later.born <= each.ended for each in retries):
                    yield f"job {job_id} came back after it was {earlier.changes[-1].status}"
            for retry in retries:
                if retry.answer and not any(_goes_on_after(life, retry.began) for life in lives):
                    yield f"job {job_id} was retried, and did not run again"

    def _against_pauses(self) -> Iterator[str]:
        for pause in (action for action in self._evidence.actions if action.kind == "pause"):
            resumes = self._evidence.actions_on("resume", pause.target)
            until = min((resume.began for resume in resumes if resume.began >= pause.ended), default=math.inf)
            for job, claim, _ in self._attempts:
                if job.queue == pause.target and pause.ended < claim.decided_at and claim.at < until:
                    yield f"job {job.id} was claimed while the queue {job.queue} was paused"


def _cuts_claims(strike: Strike) -> bool:
    if strike.fault == "cut_connection":
        return "claims" in (strike.target or "")
    return strike.fault in (
        "cut_connections",
        "kill_database",
        "restart_database",
        "kill_pooler",
        "kill_worker",
        "kill_nodes",
    )


def _goes_on_after(life: Life, instant: float) -> bool:
    return any(change.at > instant and change.status in ("running", "cancelled") for change in life.changes)
