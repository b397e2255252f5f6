"""Jobs as a person wants to see them."""

from collections.abc import Sequence
from datetime import UTC

from tickwell.cli.output import say
from tickwell.clients.jobs import STATUSES, Jobs, Search
from tickwell.clients.models import JobRecord
from tickwell.clients.notes import AttemptLog

_STYLES = {"debug": "dim", "warning": "yellow", "error": "red", "critical": "bold red"}


def what_ran_first(jobs: Jobs, search: Search, limit: int, before: int | None) -> tuple[list[JobRecord], str | None]:
    """A page, and how to see the rest. Ticks are stored ahead of their time, and would otherwise fill it."""
    if search.get("status"):
        found = list(jobs.list(limit=limit, before=before, **search))
        return found, f"For more, add --before {found[-1].id}." if len(found) == limit else None
    others = [status for status in STATUSES if status != "pending"]
    ran = jobs.list(limit=limit, before=before, **search | {"status": others})
    pending = jobs.list(limit=limit, before=before, **search | {"status": "pending"})
    advice = [f"For more, add --before {ran[-1].id}."] if len(ran) == limit else []
    if pending and len(ran) + len(pending) >= limit:
        advice.append("For the jobs that wait, add --status pending.")
    return [*ran, *pending][:limit], " ".join(advice)


def print_logs(logs: Sequence[AttemptLog]) -> None:
    for log in logs:
        left_out = f", after {log.dropped:,} lines that were not kept" if log.dropped else ""
        say(f"\nLog of attempt {log.attempt}{left_out}", "bold")
        for line in log.lines:
            # Indented, so that no line of a message passes for another entry.
            text = line.text.replace("\n", "\n    ")
            say(f"{line.at.astimezone(UTC):%H:%M:%S} {line.level:<7} {text}", _STYLES.get(line.level, ""))
