"""Schedules read from another tool's file."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from tickwell.clients.models import ScheduleChange
from tickwell.clients.schedule_definition import DEFAULTS, Definition, check_definition
from tickwell.clients.schedules import Schedules
from tickwell.cron.zones import load_zone
from tickwell.errors import NotFoundError


class Imported:
    def __init__(self, prefix: str) -> None:
        self.definitions: list[Definition] = []
        # What could not be carried over.
        self.notes: list[str] = []
        self._prefix = prefix
        self._uses: Counter[str] = Counter()

    def add(self, target: str, cron: str, timezone: str, job_type: str, payload: dict[str, Any]) -> None:
        """The name comes from what is run and not from when, so that a new time edits the same schedule."""
        self._uses[target] += 1
        words = re.findall(r"[a-z0-9]+", re.sub(r"\S*/(?=\S)", "", target.lower().partition(">")[0]))
        digest = hashlib.sha256(target.encode(errors="replace")).hexdigest()[:8]
        repeat = [str(self._uses[target])] if self._uses[target] > 1 else []
        definition = {
            "name": self._prefix + "-".join(["-".join(words)[:40].rstrip("-") or job_type, digest, *repeat]),
            "cron": " ".join(cron.lower().split()),
            "timezone": load_zone(timezone).key,
            "job_type": job_type,
            "payload": payload,
        }
        check_definition(definition)
        self.definitions.append(definition)

    def apply_to(self, schedules: Schedules, *, dry_run: bool = False) -> Sequence[ScheduleChange]:
        return schedules.apply(
            [_tuning_of(schedules, each["name"]) | each for each in self.definitions], dry_run=dry_run
        )


def _tuning_of(schedules: Schedules, name: str) -> Definition:
    """What an operator has set since the last import, and the file cannot express. `apply` keeps a pause itself."""
    try:
        stored = schedules.get(name)
    except NotFoundError:
        return {}
    return {field: getattr(stored, field) for field in DEFAULTS if field != "paused"}
