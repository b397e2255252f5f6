"""/api/schedules: one schedule at a time. A name may hold slashes."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import Field, StrictBool

from tickwell.clients.client import Client
from tickwell.clients.models import Backfill, ScheduleRecord
from tickwell.clients.new_job import Priority
from tickwell.clients.schedule_definition import CatchUp, Overlap
from tickwell.cron import Cron
from tickwell.values.checks import check_instant
from tickwell.values.pings import mask_ping
from tickwell.web.api.shapes import Duration, Input, Instant, Label, Limit, Output, Record

Expression = Annotated[str, Field(max_length=1000, examples=["0 9 * * mon"])]
Zone = Annotated[str, Field(max_length=200, examples=["Europe/Berlin"])]
Ping = Annotated[
    str,
    Field(description="A monitor's address, or the name of a secret. It is read back masked.", examples=["MONITOR"]),
]


class ScheduleFields(Input):
    """Only the fields that are sent count. Null clears `org`, `startsAt`, `endsAt`, `alertAfter` and `ping`."""

    job_type: Label | None = None
    cron: Expression | None = None
    timezone: Zone | None = None
    payload: Any = None
    paused: StrictBool | None = None
    catch_up: CatchUp | None = None
    overlap: Overlap | None = None
    queue: Label | None = None
    priority: Priority | None = None
    org: Label | None = None
    starts_at: Instant | None = None
    ends_at: Instant | None = None
    jitter: Duration | None = None
    grace: Duration | None = None
    alert_after: Duration | None = None
    ping: Ping | None = None


class NewSchedule(ScheduleFields):
    name: Label
    job_type: Label
    cron: Expression


class ScheduleQuery(Input):
    search: Label | None = None
    org: Label | None = None
    overdue: bool = False
    after: Label | None = None
    limit: Limit = 100


class Window(Input):
    start: Instant = Field(alias="from")
    end: Instant = Field(alias="to")
    force: StrictBool = False
    dry_run: StrictBool = False


class TickQuery(Input):
    cron: Expression
    timezone: Zone = "UTC"
    after: Instant | None = None
    count: Annotated[int, Field(ge=1, le=100)] = 5


class Schedule(Record[ScheduleRecord]):
    pass


class Backfilled(Record[Backfill]):
    pass


class SchedulePage(Output):
    schedules: Sequence[ScheduleRecord]
    next: str | None = Field(description="Pass it as `after` for the next page.")


class Triggered(Output):
    id: int


class NextTicks(Output):
    description: str
    next: list[datetime]


def _masked(schedule: ScheduleRecord) -> ScheduleRecord:
    return replace(schedule, ping=mask_ping(schedule.ping))


def schedule_routes(client: Client) -> APIRouter:
    router = APIRouter(tags=["schedules"])
    schedules = client.schedules

    @router.get("/schedules")
    def list_schedules(query: Annotated[ScheduleQuery, Query()]) -> SchedulePage:
        """By name. `search` is part of a name, job type or org."""
        found = schedules.list(**query.given("limit"), limit=query.limit + 1)
        page = found[: query.limit]
        return SchedulePage(schedules=list(map(_masked, page)), next=page[-1].name if len(found) > len(page) else None)

    @router.post("/schedules", status_code=201)
    def create_schedule(schedule: NewSchedule) -> Schedule:
        return Schedule(_masked(schedules.create(**schedule.given())))

    @router.get("/schedules/{name:path}")
    def get_schedule(name: Label) -> Schedule:
        return Schedule(_masked(schedules.get(name)))

    @router.patch("/schedules/{name:path}")
    def edit_schedule(name: Label, changes: ScheduleFields) -> Schedule:
        return Schedule(_masked(schedules.edit(name, **changes.given())))

    @router.delete("/schedules/{name:path}", status_code=204)
    def delete_schedule(name: Label, force: bool = False) -> None:
        """One that an app's code declares needs `force`."""
        schedules.delete(name, force=force)

    @router.post("/schedules/{name:path}/pause")
    def pause_schedule(name: Label) -> Schedule:
        return Schedule(_masked(schedules.pause(name)))

    @router.post("/schedules/{name:path}/resume")
    def resume_schedule(name: Label) -> Schedule:
        return Schedule(_masked(schedules.resume(name)))

    @router.post("/schedules/{name:path}/trigger", status_code=201)
    def trigger_schedule(name: Label) -> Triggered:
        return Triggered(id=schedules.trigger(name))

    @router.post("/schedules/{name:path}/backfill")
    def backfill_schedule(name: Label, window: Window) -> Backfilled:
        """Run the past ticks of a window, both ends included. Only `force` runs one again."""
        return Backfilled(schedules.backfill(name, **window.given()))

    @router.get("/cron/next")
    def explain_expression(query: Annotated[TickQuery, Query()]) -> NextTicks:
        cron = Cron(query.cron, query.timezone)
        ticks = cron.ticks_after(check_instant("after", query.after or datetime.now(UTC)))
        return NextTicks(description=cron.describe(), next=list(islice(ticks, query.count)))

    return router
