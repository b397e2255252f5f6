"""The model's nouns. Times are seconds on the test's clock."""

import math
from dataclasses import dataclass, field

RANKS = {"high": 0, "normal": 1, "low": 2}


class BrokenRuleError(AssertionError):
    def __init__(self, rule, detail):
        super().__init__(f"{rule}: {detail}")
        self.rule = rule


def require(holds, rule, *about):
    if not holds:
        raise BrokenRuleError(rule, "\n".join(map(repr, about)))


@dataclass(frozen=True)
class JobType:
    max_attempts: int = 2
    concurrency: int | None = None
    concurrency_per_org: int | None = None
    fair: bool = False


@dataclass(eq=False)
class Schedule:
    name: str
    period: int
    catch_up: str
    # None where the manual does not say: it was deleted with ticks from several policies.
    overlap: str | None
    grace: int
    jitter: int
    queue: str = "default"
    paused: bool = False
    deleted: bool = False
    overlap_changed: bool = False
    expanded_at: float = -math.inf
    # Instants: those that have come; those that have had a job or a record; those that a change has overtaken.
    owed: set = field(default_factory=set, repr=False)
    recorded: set = field(default_factory=set, repr=False)
    overtaken: set = field(default_factory=set, repr=False)
    # Every job that it has had, the pruned ones too.
    jobs: list = field(default_factory=list, repr=False)

    def ticks_between(self, after, until):
        return range((math.floor(after) // self.period + 1) * self.period, math.floor(until) + 1, self.period)


@dataclass(eq=False)
class Record:
    kind: str
    until: float
    run: int = 0
    finished: bool = False
    children: list = field(default_factory=list, repr=False)
    # A signal's payload, or the children's statuses.
    outcome: object = None
    # Whether another record was begun after it had finished.
    followed: bool = False

    def has_news(self, job):
        if self.kind == "gather":
            return all(child.ended for child in self.children)
        return self.kind == "signal" and "signal" in job.signals


@dataclass(eq=False)
class Job:
    id: int
    job_type: str
    queue: str
    priority: str
    org: str | None
    run_at: float
    max_attempts: int
    status: str = "pending"
    code: str | None = None
    attempts: int = 0
    runs: int = 0
    worker: str | None = None
    # The code with which its running attempt has been asked to stop.
    stop: str | None = None
    key: str | None = None
    release_key: bool = False
    # When the first of its debounced calls was made, and the job whose end it waits for.
    debounced_at: float | None = None
    follows: "Job | None" = field(default=None, repr=False)
    ended_at: float | None = None
    pruned: bool = False
    # Whether a handler has begun since it was made or brought back, and whether one had before this attempt.
    begun: bool = False
    begun_before: bool = False
    deadline: float = math.inf
    missed: bool = False

    records: dict = field(default_factory=dict)
    signals: dict = field(default_factory=dict)
    own_children: list = field(default_factory=list, repr=False)
    suspended: bool = False
    told_children: bool = False

    schedule: Schedule | None = field(default=None, repr=False)
    tick: float | None = None
    # "live", "catch-up", "manual" or "backfill".
    kind: str | None = None
    # When it first, and when it last, came to want its schedule's turn.
    first_due: float = 0
    last_due: float = 0
    # Claimed since then.
    had_turn: bool = False
    just_retried: bool = False
    # It was under way when `allow` ended.
    exempt: bool = False
    # The policies that may have judged it: those in force since it came due, and since it was missed.
    overlaps: set = field(default_factory=set)
    catch_ups: set = field(default_factory=set)
    # The live ticks that were under way when it came due.
    met: list = field(default_factory=list, repr=False)

    @property
    def ended(self):
        return self.ended_at is not None

    @property
    def waiting(self):
        return self.status in ("pending", "failed")

    @property
    def live(self):
        return self.kind == "live" and not self.missed

    @property
    def rank(self):
        return RANKS[self.priority]

    @property
    def lane(self):
        return self.job_type, self.queue, self.priority, self.live

    def end(self, status, code, now):
        self.status, self.code, self.ended_at, self.worker, self.stop = status, code, now, None, None
        self.suspended = self.told_children = False
