"""/api/schedule-set: exporting, applying and importing many schedules at once."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastapi import APIRouter
from pydantic import Field, StrictBool

from tickwell.clients.client import Client
from tickwell.clients.models import ScheduleChange
from tickwell.schedule_files.foreign import ForeignFormat, read_foreign
from tickwell.values.pings import mask_ping
from tickwell.web.api.schedules import NewSchedule, Zone
from tickwell.web.api.shapes import Input, Output, with_field_names


class ScheduleSet(Input):
    schedules: list[NewSchedule] = Field(fail_fast=True)
    prune: StrictBool = False
    dry_run: StrictBool = False


class ForeignFile(Input):
    format: ForeignFormat
    text: str = Field(min_length=1)
    system: StrictBool = False
    timezone: Zone = "UTC"
    base_url: str | None = None
    entrypoint: str | None = None
    prefix: str = ""
    dry_run: StrictBool = False


class Exported(Output):
    schedules: list[dict[str, Any]]


class Applied(Output):
    changes: list[ScheduleChange]
    notes: list[str] = Field(description="What an import could not carry over.")


def schedule_set_routes(client: Client) -> APIRouter:
    router = APIRouter(prefix="/schedule-set", tags=["schedules"])

    @router.get("")
    def export_schedules() -> Exported:
        """Every schedule that no code declares, in the form that PUT takes. A masked `ping` that is put back stays."""
        masked = [
            each | {"ping": mask_ping(each["ping"])} if "ping" in each else each for each in client.schedules.export()
        ]
        return Exported(schedules=list(map(with_field_names, masked)))

    @router.put("")
    def apply_schedules(wanted: ScheduleSet) -> Applied:
        """Make the schedules match, all or nothing. Only `prune` deletes those that are not listed."""
        definitions = [each.given() for each in wanted.schedules]
        return _applied(client.schedules.apply(definitions, prune=wanted.prune, dry_run=wanted.dry_run), [])

    @router.post("/import")
    def import_schedules(file: ForeignFile) -> Applied:
        """Import a crontab, a vercel.json or Kubernetes CronJobs. Importing it again changes nothing."""
        options = {name: getattr(file, name) for name in ("system", "timezone", "base_url", "entrypoint", "prefix")}
        imported = read_foreign(Path("text"), file.format, file.text, **options)
        changes = imported.apply_to(client.schedules, dry_run=file.dry_run)  # This may add notes.
        return _applied(changes, imported.notes)

    return router


def _applied(changes: Sequence[ScheduleChange], notes: list[str]) -> Applied:
    return Applied(changes=[replace(each, fields=with_field_names(each.fields)) for each in changes], notes=notes)
