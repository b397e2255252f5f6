"""The rules of docs/schedules.md, held against the history of the schedules that have policies.

An edit takes effect at an unknown instant of its call, so a tick is only faulted if no policy that its schedule may
have had would allow what became of it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime

from tickwell.cli.drill.evidence import Evidence
from tickwell.cli.drill.history import Life
from tickwell.cli.drill.plan import GRACE, PERIOD, Timetable

# The database keeps microseconds, which a float of Unix seconds only just holds.
_ROUNDING = 1e-5


class TickRules:
    def __init__(self, evidence: Evidence) -> None:
        self._schedules = [_Schedule(timetable, evidence) for timetable in evidence.timetables]

    def doubled(self) -> list[str]:
        return [found for schedule in self._schedules for found in schedule.doubled()]

    def vanished(self) -> list[str]:
        return [found for schedule in self._schedules for found in schedule.vanished()]

    def against_catch_up(self) -> list[str]:
        return [
            f"{schedule.name_of(life)} {problem}"
            for schedule in self._schedules
            for life in schedule.judged
            if (problem := schedule.wrongly_missed(life) or schedule.wrongly_caught_up(life))
        ]

    def against_overlap(self) -> list[str]:
        return [
            f"{schedule.name_of(life)} {problem}"
            for schedule in self._schedules
            for life in schedule.judged
            if (problem := schedule.wrongly_ended(life) or schedule.wrongly_begun(life))
        ]

    def against_operator(self) -> list[str]:
        return [found for schedule in self._schedules for found in schedule.against_operator()]

    def counts(self) -> dict[str, int]:
        fates = Counter(_fate(life) for schedule in self._schedules for life in schedule.judged)
        names = ("on_time", "caught_up", "by_hand", "missed", "overlapped", "replaced", "other")
        return {name: fates[name] for name in names}


class _Schedule:
    def __init__(self, timetable: Timetable, evidence: Evidence) -> None:
        self._timetable = timetable
        self._evidence = evidence
        self._edits = evidence.actions_on("edit", timetable.name)
        self._lives = [life for own in evidence.lives.values() for life in own if life.job.schedule == timetable.name]
        # Later ticks go on while the evidence is read, so they are only witnesses.
        self.judged = [life for life in self._lives if _tick(life) <= evidence.ticks[-1]]
        self._began: dict[int, float] = {}
        self._outlasted = set()
        for entry in evidence.ledger:
            if entry.schedule == timetable.name and entry.step == "started":
                self._began[entry.job_id] = min(entry.at, self._began.get(entry.job_id, entry.at))
            elif entry.schedule == timetable.name and entry.step == "outlasted":
                self._outlasted.add(entry.job_id)
        # The first life of each job that stands for a tick, oldest first, and the records of runs of skipped ticks.
        self._by_tick: defaultdict[float, list[Life]] = defaultdict(list)
        self._runs: list[tuple[float, float]] = []
        for life in sorted(self._lives, key=lambda life: life.born):
            if life.job.status == "skipped" and life.job.result:
                self._runs.append((_tick(life), datetime.fromisoformat(life.job.result["to"]).timestamp()))
            elif not life.is_retry and _kind(life) != "manual":
                self._by_tick[_tick(life)].append(life)

    def name_of(self, life: Life) -> str:
        return f"job {life.job.id}, {self._name(_tick(life))},"

    def doubled(self) -> Iterator[str]:
        """Only a backfill may make a tick again, and only one that was given up before it had run."""
        for tick, lives in self._by_tick.items():
            if any(
                _kind(later) != "backfill" or not self._was_given_up(earlier, later.born)
                for place, later in enumerate(lives)
                for earlier in lives[:place]
            ):
                yield f"{self._name(tick)} became jobs {[life.job.id for life in lives]}"

    def vanished(self) -> Iterator[str]:
        for tick in self._evidence.ticks:
            is_owed = tick % PERIOD == 0 and self._possible("paused", tick, tick) == {False}
            if is_owed and tick not in self._by_tick and not any(first <= tick <= last for first, last in self._runs):
                yield f"{self._name(tick)} neither ran nor was recorded as skipped"

    def wrongly_missed(self, life: Life) -> str | None:
        if not (life.end and life.ended_as("skipped", "MISSED")):
            return None
        tick, at = _tick(life), life.end.at
        policies = self._possible("catch_up", tick, at)
        if not _is_scheduled(life):
            return "was missed, though a tick that an operator asks for has no grace"
        if at < life.due + GRACE - _ROUNDING:
            return "was missed within its grace"
        if life.job.id in self._began:
            return "was missed after its handler had begun"
        if policies == {"all"}:
            return "was missed, though catch_up is all"
        if "none" not in policies and not any(
            tick < _tick(later) <= at - GRACE and self._began.get(later.job.id, at) >= _tick(later) + GRACE
            for later in self._lives
        ):
            return "was the newest missed tick, and was skipped though catch_up is latest"
        return None

    def wrongly_caught_up(self, life: Life) -> str | None:
        if not (life.first_claim and _is_scheduled(life)) or _began_in_time(life):
            return None
        at = life.first_claim.decided_at
        policies = self._possible("catch_up", _tick(life), life.first_claim.at)
        if policies == {"none"}:
            return f"began {at - life.due:.1f} s late, though catch_up is none"
        for later in self._lives if "all" not in policies else ():
            if _is_scheduled(later) and _tick(later) > _tick(life) and _was_missed_by(later, at):
                return f"was caught up though the later job {later.job.id} was missed too, and catch_up is latest"
        return None

    def wrongly_ended(self, life: Life) -> str | None:
        if life.job.id in self._outlasted:
            return "ran on for half a minute, and no later tick replaced it"
        if life.end is None:
            return None
        at = life.end.at
        policies = self._possible("overlap", life.due, at)
        rivals = (other for other in self._lives if other is not life and other.due <= at)
        if life.ended_as("skipped", "OVERLAP"):
            if "skip" not in policies or not _may_be_live(life, life.end.decided_at):
                return "was skipped for an overlap, though it is not a live tick under overlap skip"
            if not any(_may_be_live(other, life.due) and other.ended_at > life.due for other in rivals):
                return "was skipped for an overlap, though no other live tick was under way"
        elif life.ended_as("cancelled", "REPLACED"):
            if "replace" not in policies or not _may_be_live(life, life.due):
                return "was replaced, though it is not a live tick under overlap replace"
            if not any(_may_be_live(other, other.due) and _tick(other) > _tick(life) for other in rivals):
                return "was replaced, though no later live tick had come due"
        elif life.ended_as("skipped") and life.end.code not in ("MISSED", "SCHEDULE_CHANGED"):
            return f"was skipped with the code {life.end.code}"
        return None

    def wrongly_begun(self, life: Life) -> str | None:
        if life.first_claim is None:
            return None
        at = life.first_claim.at
        policies = self._possible("overlap", life.due, at)
        if "allow" in policies:
            return None
        for other in self._lives:
            if other is life or other.ended_at < life.due or other.first_claim is None:
                continue
            if other.first_claim.at < at < other.ended_at:
                return f"began while job {other.job.id} was under way"
            is_earlier = _is_scheduled(life) and _is_scheduled(other) and _tick(other) < _tick(life)
            if is_earlier and other.first_claim.at > at and "allow" not in self._possible("overlap", other.due, at):
                return f"began before job {other.job.id}, an earlier tick"
            was_under_way = other.end is not None and other.end.decided_at > life.due + _ROUNDING
            if policies == {"skip"} and is_earlier and was_under_way and _is_live(life) and _is_live(other):
                return f"ran though job {other.job.id} had not ended when it came due, and overlap is skip"
        return None

    def against_operator(self) -> Iterator[str]:
        for life in self.judged:
            tick = _tick(life)
            if _is_scheduled(life) and self._possible("paused", tick, tick) == {True}:
                yield f"{self.name_of(life)} was made though its schedule was paused"
            if life.ended_as("skipped", "SCHEDULE_CHANGED") and not any(
                "paused" in edit.detail and edit.began <= life.ended_at for edit in self._edits
            ):
                yield f"{self.name_of(life)} was skipped for a change that nobody made"
        for trigger in self._evidence.actions_on("trigger", self._timetable.name):
            if not any(life.job.id == trigger.answer for life in self._lives):
                yield f"job {trigger.answer} was triggered, and is gone"
        for backfill in self._evidence.actions_on("backfill", self._timetable.name):
            for tick in backfill.detail:
                jobs = [life.job.id for life in self._by_tick.get(tick, ()) if life.born <= backfill.ended]
                lives = [life for job_id in jobs for life in self._evidence.lives[job_id]]
                if not any(life.ended_at > backfill.began or _has_run(life) for life in lives):
                    yield f"{self._name(tick)} had not run, and a backfill left it out"

    def _possible(self, field: str, since: float, until: float) -> set[object]:
        """Every value that the field may have had at some instant between the two."""
        values = {getattr(self._timetable, field, False)}
        for edit in self._edits:
            if field in edit.detail and edit.began <= until:
                values = {edit.detail[field]} | (values if edit.ended >= since else set())
        return values

    def _was_given_up(self, first: Life, by: float) -> bool:
        lives = [life for life in self._evidence.lives[first.job.id] if life.born <= by]
        return lives[-1].ended_at <= by and not any(map(_has_run, lives))

    def _name(self, tick: float) -> str:
        return f"the tick of {self._timetable.name} at {tick - self._evidence.ticks[0]:.0f} s"


def _tick(life: Life) -> float:
    return life.job.tick or 0


def _kind(life: Life) -> str | None:
    """What it was made as. What it became afterwards is worked out here, and not taken from the database."""
    return life.changes[0].tick_kind


def _is_scheduled(life: Life) -> bool:
    return not life.is_retry and _kind(life) not in ("manual", "backfill")


def _has_run(life: Life) -> bool:
    return life.first_claim is not None and not life.ended_as("skipped")


def _began_in_time(life: Life) -> bool:
    return life.first_claim is not None and life.first_claim.decided_at <= life.due + GRACE + _ROUNDING


def _may_be_live(life: Life, at: float) -> bool:
    return not life.is_retry and _kind(life) is None and (at <= life.due + GRACE + _ROUNDING or _began_in_time(life))


def _is_live(life: Life) -> bool:
    """For certain. One that was put back may have been so before its handler began, and then missed."""
    was_put_back = any(change.status == "pending" for change in life.changes[1:])
    return not life.is_retry and _kind(life) is None and _began_in_time(life) and not was_put_back


def _was_missed_by(life: Life, at: float) -> bool:
    if max(life.born, life.due + GRACE + _ROUNDING) >= at or (life.first_claim and life.first_claim.decided_at <= at):
        return False
    return life.ended_as("skipped", "MISSED") or life.first_claim is not None


def _fate(life: Life) -> str:
    if life.ended_as("done"):
        return "by_hand" if not _is_scheduled(life) else "on_time" if _began_in_time(life) else "caught_up"
    code = life.end.code if life.end else None
    return {"MISSED": "missed", "OVERLAP": "overlapped", "REPLACED": "replaced"}.get(code or "", "other")
