"""`tickwell schedules apply`, `export` and `import`."""

import sys
from collections import Counter
from collections.abc import Sequence
from json import dumps
from pathlib import Path

from tickwell.cli.arguments import open_client
from tickwell.cli.output import Json, print_json, print_table, say
from tickwell.clients.models import ScheduleChange
from tickwell.schedule_files.foreign import load_foreign, read_foreign
from tickwell.schedule_files.native import Format, read_schedules, write_schedules
from tickwell.values.terminal import defuse

_MOST_SHOWN = 200
_NEXT_STEPS = {
    "command": "They run on workers started with --allow-command.",
    "http": "Workers send TICKWELL_SECRET_CRON as the bearer token: set it to your app's CRON_SECRET.",
}


def apply(file: Path, /, *, dry_run: bool = False, prune: bool = False, json: Json = False) -> None:
    """Make the schedules match a TOML or YAML file, all or nothing.

    Parameters
    ----------
    dry_run
        Show the difference and change nothing.
    prune
        Also delete schedules that the file does not list, apart from those that code declares.
    """
    definitions = read_schedules(file)
    changes = open_client().schedules.apply(definitions, prune=prune, dry_run=dry_run)
    if json:
        print_json(changes)
    else:
        _print_changes(changes, dry_run)


def export(*, format: Format = "toml", json: Json = False) -> None:
    """Print the schedules that no code declares, in the form that apply reads."""
    definitions = open_client().schedules.export()
    if json:
        print_json({"schedules": definitions})
    else:
        # TOML and YAML are UTF-8, whatever the locale.
        sys.stdout.buffer.write(write_schedules(definitions, format).encode())


def import_file(
    file: Path,
    /,
    *,
    system: bool = False,
    timezone: str = "UTC",
    base_url: str | None = None,
    entrypoint: str | None = None,
    encoding: str | None = None,
    prefix: str = "",
    dry_run: bool = False,
    json: Json = False,
) -> None:
    """Import a crontab, a vercel.json or Kubernetes CronJobs. Importing it again changes nothing.

    Parameters
    ----------
    system
        The crontab has a user column, as /etc/crontab does.
    timezone
        The zone of the old host or cluster, for entries that name none.
    base_url
        Where the paths of a vercel.json are served, such as https://example.com.
    entrypoint
        The image's ENTRYPOINT, for CronJobs that have args and no command. Give "" if it has none.
    encoding
        The file's code page, such as windows-1252, if it is not Unicode.
    prefix
        Put this before each name, to keep apart files that run the same commands.
    dry_run
        Show what the file holds and change nothing. Needs no database.
    """
    format, text = load_foreign(file, encoding)
    imported = read_foreign(
        file, format, text, system=system, timezone=timezone, base_url=base_url, entrypoint=entrypoint, prefix=prefix
    )
    definitions = imported.definitions
    changes = [] if dry_run else imported.apply_to(open_client().schedules)

    for note in imported.notes:
        print(defuse(note), file=sys.stderr)
    if json:
        print_json(definitions)
        return
    if dry_run:
        rows = [
            (d["name"], d["cron"], d["timezone"], d["payload"].get("command") or d["payload"]["url"])
            for d in definitions
        ]
        print_table(["Name", "Cron", "Zone", "Runs"], rows)
    else:
        _print_changes(changes, dry_run)
    if definitions:
        say(_NEXT_STEPS[definitions[0]["job_type"]], "dim")


def _print_changes(changes: Sequence[ScheduleChange], dry_run: bool) -> None:
    marks = {"create": ("+", "green"), "edit": ("~", "yellow"), "delete": ("-", "red")}
    for change in changes[:_MOST_SHOWN]:
        mark, style = marks[change.action]
        say(f"{mark} {change.name}", style)
        for field, values in change.fields.items():
            old, new = (dumps(value, default=str, ensure_ascii=False) for value in values)
            say(f"    {field}: {old} -> {new}" if change.action == "edit" else f"    {field}: {new}")
    if len(changes) > _MOST_SHOWN:
        say(f"… and {len(changes) - _MOST_SHOWN:,} more; --json lists them all.", "dim")
    counts = Counter(change.action for change in changes)
    summary = f"{counts['create']:,} created, {counts['edit']:,} edited, {counts['delete']:,} deleted"
    say("Nothing to change." if not changes else f"Dry run. Would be: {summary}." if dry_run else f"{summary}.")
