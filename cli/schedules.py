"""`tickwell schedules`."""

from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from json import dumps
from typing import Annotated, Any

from cyclopts import App, Parameter

from tickwell.cli import schedule_files
from tickwell.cli.arguments import confirm, open_client, parse_instant, parse_json
from tickwell.cli.output import Json, print_json, print_table, say, status_text, text
from tickwell.clients.models import ScheduleRecord
from tickwell.clients.new_job import Priority
from tickwell.clients.schedule_definition import CatchUp, Overlap
from tickwell.errors import InputError
from tickwell.values.durations import format_duration, relative
from tickwell.values.pings import mask_ping

schedules = App(name="schedules", help="Manage and import schedules.")
schedules.command(schedule_files.apply)
schedules.command(schedule_files.export)
schedules.command(schedule_files.import_file, name="import")


@Parameter(name="*", group="Definition")
@dataclass(frozen=True, kw_only=True)
class Options:
    timezone: Annotated[str | None, Parameter(help="An IANA name; UTC by default.")] = None
    payload: Annotated[str | None, Parameter(help="JSON for each tick's job.")] = None
    catch_up: Annotated[CatchUp | None, Parameter(help="Which missed ticks run; latest by default.")] = None
    overlap: Annotated[Overlap | None, Parameter(help="If the last tick is still running; allow by default.")] = None
    grace: Annotated[str | None, Parameter(help="How late a tick may start before it is missed; 5m by default.")] = None
    jitter: Annotated[str | None, Parameter(help="Delay each tick by up to this long.")] = None
    queue: Annotated[str | None, Parameter(help="The queue of its jobs.")] = None
    priority: Annotated[Priority | None, Parameter(help="The priority of its jobs.")] = None
    org: Annotated[str | None, Parameter(help="The owner. An empty value removes it.")] = None
    starts_at: Annotated[str | None, Parameter(help="No tick before this time. An empty value removes it.")] = None
    ends_at: Annotated[str | None, Parameter(help="No tick after this time. An empty value removes it.")] = None
    alert_after: Annotated[
        str | None, Parameter(help="Alert if a tick has not succeeded after this long. An empty value removes it.")
    ] = None
    ping: Annotated[
        str | None, Parameter(help="A monitor's address, or the name of a secret. An empty value removes it.")
    ] = None

    def given(self) -> dict[str, Any]:
        fields: dict[str, Any] = {name: value or None for name, value in asdict(self).items() if value is not None}
        return fields | ({"payload": parse_json("--payload", self.payload)} if self.payload else {})


_NONE = Options()


@schedules.command(name="list")
def list_schedules(
    *,
    search: str | None = None,
    org: str | None = None,
    overdue: bool = False,
    limit: int = 100,
    after: str | None = None,
    json: Json = False,
) -> None:
    """List schedules by name, each with its next tick and last outcome.

    Parameters
    ----------
    search
        Part of a name, job type or org.
    org
        Only this owner's.
    overdue
        Only those with a tick that has not succeeded within alert_after.
    limit
        How many to show.
    after
        Only names after this one, for the next page.
    """
    found = open_client().schedules.list(search=search, org=org, overdue=overdue, limit=limit, after=after)
    if json:
        print_json(list(map(_masked, found)))
    elif not found:
        say("No schedule matches.")
    else:
        rows = [(s.name, s.description or s.cron, s.timezone, _next_tick(s), _last_outcome(s)) for s in found]
        print_table(["Name", "When", "Zone", "Next tick", "Last outcome"], rows)
        if len(found) == limit:
            say(f"For more, add --after {found[-1].name}.", "dim")


@schedules.command
def show(name: str, /, *, json: Json = False) -> None:
    """Show one schedule. For its ticks, use: tickwell jobs list --schedule NAME."""
    _print(open_client().schedules.get(name), json)


@schedules.command
def create(
    name: str, job_type: str, cron: str, *, options: Options = _NONE, paused: bool = False, json: Json = False
) -> None:
    """Create a schedule."""
    _print(open_client().schedules.create(name, job_type, cron, paused=paused, **options.given()), json)


@schedules.command
def edit(
    name: str, /, *, job_type: str | None = None, cron: str | None = None, options: Options = _NONE, json: Json = False
) -> None:
    """Change what is given, and leave the rest."""
    changes = options.given() | {
        field: value for field, value in (("job_type", job_type), ("cron", cron)) if value is not None
    }
    if not changes:
        raise InputError("Name something to change, such as --cron.")
    _print(open_client().schedules.edit(name, **changes), json)


@schedules.command
def pause(name: str, /) -> None:
    """Stop a schedule's ticks. The pause survives deploys."""
    say(f"Paused {open_client().schedules.pause(name).name}.")


@schedules.command
def resume(name: str, /) -> None:
    """Go on from the next tick. Those that passed meanwhile do not fire."""
    say(f"Resumed {name}. Next tick: {_next_tick(open_client().schedules.resume(name))}.")


@schedules.command
def delete(name: str, /, *, force: bool = False) -> None:
    """Delete a schedule and its future ticks. Past jobs stay.

    Parameters
    ----------
    force
        Even if an app's code declares it, for an app that is gone.
    """
    open_client().schedules.delete(name, force=force)
    say(f"Deleted {name}.")


@schedules.command
def trigger(name: str, /, *, json: Json = False) -> None:
    """Run a schedule now, even a paused one."""
    job_id = open_client().schedules.trigger(name)
    if json:
        print_json({"id": job_id})
    else:
        say(f"Enqueued job {job_id}.")


@schedules.command
def backfill(
    name: str,
    /,
    *,
    start: Annotated[str, Parameter(name="--from", help="A time, a date (midnight UTC), or an age such as 3d.")],
    to: Annotated[str | None, Parameter(help="Likewise, and included. Now by default.")] = None,
    force: Annotated[bool, Parameter(help="Also ticks that ran, or whose history was pruned.")] = False,
    dry_run: Annotated[bool, Parameter(help="Only count.")] = False,
    yes: Annotated[bool, Parameter(name=["--yes", "-y"], help="Do not ask first.")] = False,
    json: Json = False,
) -> None:
    """Run the ticks of a past window that have not run."""
    store, now = open_client().schedules, datetime.now(UTC)
    window = parse_instant("--from", start, ago=True) or now, parse_instant("--to", to, ago=True) or now
    counts = store.backfill(name, *window, force=force, dry_run=True)
    if not json:
        pruned = f" The history of {counts.pruned:,} was pruned, so they may have run." if counts.pruned else ""
        say(f"Ticks to run: {counts.enqueued:,}. Ran already: {counts.already_ran:,}.{pruned}")
    if counts.enqueued and not dry_run:
        confirm(f"Enqueue {counts.enqueued:,}?", yes)
        counts = store.backfill(name, *window, force=force)
        if not json:
            say(f"Enqueued {counts.enqueued:,}.")
    if json:
        print_json(counts)


def _next_tick(schedule: ScheduleRecord) -> object:
    if schedule.error is not None:
        return text(f"broken: {schedule.error}", "red")
    if schedule.next_tick is None:
        return text("paused", "yellow") if schedule.paused else text("ended", "dim")
    return f"{text(schedule.next_tick)} ({relative(schedule.next_tick)})"


def _last_outcome(schedule: ScheduleRecord) -> object:
    last = schedule.last_status and status_text(schedule.last_status).append(f" {relative(schedule.last_tick)}")
    if schedule.overdue_tick is None:
        return last
    return last.append(", overdue", "bold red") if last else text("overdue", "bold red")


def _masked(schedule: ScheduleRecord) -> ScheduleRecord:
    return replace(schedule, ping=mask_ping(schedule.ping))


def _print(schedule: ScheduleRecord, json: bool) -> None:
    schedule = _masked(schedule)
    if json:
        print_json(schedule)
        return
    facts = {
        "Schedule": schedule.name,
        "When": f"{schedule.description or '?'} ({schedule.cron}, {schedule.timezone})",
        "Next tick": _next_tick(schedule),
        "Last outcome": _last_outcome(schedule),
        "Job": f"{schedule.job_type}, queue {schedule.queue}, {schedule.priority} priority",
        "Payload": dumps(schedule.payload, ensure_ascii=False),
        "Catch-up": f"{schedule.catch_up}, after a grace of {format_duration(schedule.grace)}",
        "Overlap": schedule.overlap,
        "Jitter": format_duration(schedule.jitter) if schedule.jitter else None,
        "Alert after": schedule.alert_after and format_duration(schedule.alert_after),
        "Overdue tick": schedule.overdue_tick,
        "Ping": schedule.ping,
        "Org": schedule.org,
        "Starts": schedule.starts_at,
        "Ends": schedule.ends_at,
        "Declared by": schedule.app,
    }
    print_table(None, [(name, value) for name, value in facts.items() if value is not None])
