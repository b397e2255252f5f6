"""Schedules read from another tool's file."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from tickwell.clients.models import ScheduleChange
from tickwell.clients.schedule_definition import Definition, check_definition
from tickwell.clients.schedules import Schedules
from tickwell.cron.zones import load_zone
from tickwell.errors import ConflictError
from tickwell.schedule_files.repeats import name_repeats, numbered, stem_of

_LOOKS_SECRET = re.compile("SECRET|TOKEN|PASSWORD|_KEY$", re.IGNORECASE)


def note_on_variable(name: str) -> str | None:
    if _LOOKS_SECRET.search(name):
        return f"{name} will be stored in the payload, for anyone who can read jobs. Set it on the workers instead."
    return None


class Imported:
    def __init__(self, prefix: str) -> None:
        self.definitions: list[Definition] = []
        # What could not be carried over.
        self.notes: list[str] = []
        self._prefix = prefix
        # The entries that run the same thing, by the name of the first.
        self._repeats: dict[str, list[Definition]] = defaultdict(list)

    def add(self, target: str, cron: str, timezone: str, job_type: str, payload: dict[str, Any]) -> None:
        """The name comes from what is run and not from when, so that a new time edits the same schedule."""
        words = re.findall(r"[a-z0-9]+", re.sub(r"\S*/(?=\S)", "", target.lower().partition(">")[0]))
        digest = hashlib.sha256(target.encode(errors="replace")).hexdigest()[:8]
        stem = f"{'-'.join(words)[:40].rstrip('-') or job_type}-{digest}"
        repeats = self._repeats[self._prefix + stem]
        repeats.append(self.add_named(numbered(stem, len(repeats) + 1), cron, timezone, job_type, payload))

    def add_named(
        self, name: str, cron: str, timezone: str, job_type: str, payload: dict[str, Any], **policies: Any
    ) -> Definition:
        definition = {
            "name": self._prefix + name,
            "cron": " ".join(cron.lower().split()),
            "timezone": load_zone(timezone).key,
            "job_type": job_type,
            "payload": payload,
            **policies,
        }
        check_definition(definition)
        self.definitions.append(definition)
        return definition

    def apply_to(self, schedules: Schedules, *, dry_run: bool = False) -> Sequence[ScheduleChange]:
        """Also gives each definition the name that it has in the database, and may add notes."""
        stored = {each["name"]: each for each in schedules.export()}
        earlier = defaultdict(list)
        for name, each in stored.items():
            if (stem := name if name in self._repeats else stem_of(name)) in self._repeats:
                earlier[stem].append(each)
        for stem, before in earlier.items():
            for left in name_repeats(stem, self._repeats[stem], before):
                self.notes.append(
                    f"The schedule {left['name']} ({left['cron']}) is no longer in the file, and stays as it is. "
                    "Delete it if it should not run."
                )
        wanted = [_keeping_tuning(each, stored.get(each["name"])) for each in self.definitions]
        return schedules.apply(wanted, dry_run=dry_run)


def _keeping_tuning(new: Definition, stored: Definition | None) -> Definition:
    """Keep what an operator has set since the last import, and the file cannot express. `apply` keeps a pause."""
    if stored is None:
        return new
    # A name with a digest in it can only have come from an import, whatever an operator has made of it since.
    if stored["job_type"] != new["job_type"] and stem_of(new["name"]) is None:
        raise ConflictError(
            f"A schedule named {new['name']} exists, and runs {stored['job_type']}. Import with a prefix, or delete it."
        )
    return {field: value for field, value in stored.items() if field != "paused"} | new
