"""Every change of a job's status, kept by a trigger in the drill's database.

A change is dated within its own transaction. So if one was made by a statement that saw another, its date is later,
and the rules about order and about what ran at once need no allowance for timing.
"""

from dataclasses import dataclass, field

from tickwell.cli.drill.statements import DrillDatabase, StoredJob

_RECORD = """
create table public.drill_history (
    number bigint generated always as identity, job_id bigint, at timestamptz, status text, code text,
    run_at timestamptz, decided_at timestamptz, worker text, tick_kind text
);
create function drill_record() returns trigger language plpgsql as $$
begin
    insert into public.drill_history values (
        default, new.id, clock_timestamp(), new.status, new.error_code, new.run_at,
        case when new.status = 'running' then new.started_at else coalesce(new.finished_at, clock_timestamp()) end,
        new.locked_by, new.tick_kind
    );
    return null;
end $$;
create trigger drill_added after insert on tickwell.job_queue for each row execute function drill_record();
create trigger drill_changed after update of status on tickwell.job_queue
    for each row when (old.status <> new.status or old.runs <> new.runs) execute function drill_record();
"""
_READ = """
select job_id, date_part('epoch', at), status, code, date_part('epoch', run_at), date_part('epoch', decided_at),
       worker, tick_kind
from public.drill_history order by number
"""
_ENDINGS = ("done", "dead", "cancelled", "skipped")


@dataclass(frozen=True, slots=True)
class Change:
    job_id: int
    at: float
    status: str
    code: str | None
    run_at: float
    # The clock as the claim or the ending read it, a little before `at`.
    decided_at: float
    worker: str | None = None
    tick_kind: str | None = None


@dataclass(eq=False)
class Life:
    """A job from its creation, or from an operator's retry after it had ended, until it ends."""

    job: StoredJob
    is_retry: bool
    changes: list[Change] = field(default_factory=list)

    @property
    def born(self) -> float:
        return self.changes[0].at

    @property
    def due(self) -> float:
        return self.changes[0].run_at

    @property
    def claims(self) -> list[Change]:
        return [change for change in self.changes if change.status == "running"]

    @property
    def first_claim(self) -> Change | None:
        return next((change for change in self.changes if change.status == "running"), None)

    @property
    def end(self) -> Change | None:
        return self.changes[-1] if self.changes[-1].status in _ENDINGS else None

    @property
    def ended_at(self) -> float:
        return self.end.at if self.end else float("inf")

    def ended_as(self, status: str, code: str | None = None) -> bool:
        return self.end is not None and self.end.status == status and code in (None, self.end.code)


def keep_history(database: DrillDatabase) -> None:
    database.rows(_RECORD)


def read_history(database: DrillDatabase) -> list[Change]:
    return [Change(*row) for row in database.rows(_READ)]


def lives_of(jobs: list[StoredJob], history: list[Change]) -> dict[int, list[Life]]:
    """By job. Ticks that an edit has withdrawn have no job any more, and are left out."""
    stored = {job.id: job for job in jobs}
    lives: dict[int, list[Life]] = {}
    for change in history:
        if change.job_id in stored:
            own = lives.setdefault(change.job_id, [])
            if not own or own[-1].end:
                own.append(Life(stored[change.job_id], is_retry=bool(own)))
            own[-1].changes.append(change)
    return lives
