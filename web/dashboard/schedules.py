"""The list of schedules, and one schedule with its editor. Names travel in queries, since any text is a name."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

from fastapi import APIRouter, Response

from tickwell.clients.models import ScheduleRecord
from tickwell.clients.schedule_definition import DEFAULTS
from tickwell.cron.zones import load_zone, zone_names
from tickwell.errors import InputError
from tickwell.web.dashboard.rendering import link, render
from tickwell.web.dashboard.schedule_form import as_form, explain, from_form
from tickwell.web.dashboard.statements import LAST_SUCCESS, OVERDUE_SCHEDULES, RECENT_RUNS, RECENT_TICKS
from tickwell.web.dashboard.visit import PageRoute, SignedIn, Visit

router = APIRouter(route_class=PageRoute)

_PAGE = 50
_LATE = 5


@router.get("/schedules")
def list_schedules(visit: SignedIn) -> Response:
    query = visit.query
    found = visit.schedules.list(
        search=query.get("search"), overdue="overdue" in query, after=query.get("after"), limit=_PAGE
    )
    next_ticks = {each.name: each.next_tick.astimezone(load_zone(each.timezone)) for each in found if each.next_tick}
    strips = _strips(visit, found, 24)
    return visit.page("schedules", schedules=found, strips=strips, next_ticks=next_ticks, more=len(found) == _PAGE)


@router.get("/schedules/new")
def new_schedule(visit: SignedIn) -> Response:
    return _editor(visit, None, as_form(DEFAULTS | {"cron": "0 9 * * mon-fri"}))


@router.get("/schedules/explain")
def explain_expression(visit: SignedIn, cron: str = "", timezone: str = "") -> Response:
    return render(visit.request, "explanation", explanation=explain(cron, timezone or "UTC"))


@router.get("/schedule")
def show_schedule(visit: SignedIn, name: str) -> Response:
    schedule = visit.schedules.get(name)
    return _editor(visit, schedule, as_form(asdict(schedule)))


@router.post("/schedules/save")
def save_schedule(visit: SignedIn) -> Response:
    name = visit.form.get("name", "")
    existing = visit.schedules.get(name) if "existing" in visit.form else None
    try:
        if existing is None:
            name = visit.schedules.create(name.strip(), **from_form(visit.form)).name
        else:
            visit.schedules.edit(name, **from_form(visit.form))
    except InputError as error:
        return _editor(visit, existing, visit.form, problem=str(error))
    return visit.done(f"Saved {name}.", link("/schedule", name=name))


@router.post("/schedules/backfill")
def backfill(visit: SignedIn) -> Response:
    """The first post only counts."""
    name, confirmed = visit.form.get("name", ""), "confirmed" in visit.form
    start, end = (_instant(visit.form.get(field, "")) for field in ("from", "to"))
    counts = visit.schedules.backfill(name, start, end, force="force" in visit.form, dry_run=not confirmed)
    if confirmed:
        return visit.done(f"Ticks enqueued: {counts.enqueued:,}.")
    return visit.page("backfill", name=name, start=start, end=end, counts=counts)


@router.post("/schedules/{action}")
def act_on_schedule(visit: SignedIn, action: Literal["pause", "resume", "trigger", "delete"]) -> Response:
    name = visit.form.get("name", "")
    if action == "trigger":
        return visit.done(f"Enqueued job {visit.schedules.trigger(name)} for {name}.")
    if action == "delete":
        visit.schedules.delete(name)
        return visit.done(f"Deleted {name}.", "/schedules")
    visit.schedules.edit(name, paused=action == "pause")
    return visit.done(f"{action.capitalize()}d {name}.")


def _editor(
    visit: Visit, schedule: ScheduleRecord | None, form: dict[str, str], problem: str | None = None
) -> Response:
    context: dict[str, Any] = {}
    if schedule is not None:
        start = schedule.starts_at and schedule.starts_at - timedelta(microseconds=1)
        context = {
            "strip": _strips(visit, [schedule], 60)[schedule.name],
            "runs": visit.read(RECENT_RUNS, name=schedule.name, count=60)[::-1],
            "last_success": visit.read(LAST_SUCCESS, name=schedule.name)[0]["at"],
            "overdue": next(iter(visit.read(OVERDUE_SCHEDULES, name=schedule.name, count=1)), None),
            "coming": explain(schedule.cron, schedule.timezone, start, schedule.ends_at),
        }
    return visit.page(
        "schedule",
        400 if problem else 200,
        schedule=schedule,
        form=defaultdict(str, form),
        problem=problem,
        explanation=explain(form.get("cron", ""), form.get("timezone") or "UTC"),
        zones=zone_names(),
        **context,
    )


def _strips(visit: Visit, schedules: Sequence[ScheduleRecord], count: int) -> dict[str, list[dict[str, Any]]]:
    strips = defaultdict(list)
    for tick in visit.read(RECENT_TICKS, names=[each.name for each in schedules], count=count, late=_LATE):
        strips[tick["name"]].append(tick)
    return strips


def _instant(text: str) -> datetime:
    try:
        instant = datetime.fromisoformat(text)
    except ValueError:
        raise InputError("A backfill needs a start and an end, such as 2027-01-31T09:00.") from None
    return instant.replace(tzinfo=instant.tzinfo or UTC)
