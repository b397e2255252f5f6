"""`tickwell next`."""

from datetime import UTC, datetime
from itertools import islice

from tickwell.cli.arguments import parse_instant
from tickwell.cli.output import Json, print_json, print_table, say
from tickwell.cron import Cron
from tickwell.cron.zones import load_zone
from tickwell.values.checks import check_count
from tickwell.values.durations import relative


def next_ticks(
    expression: str, /, *, timezone: str = "UTC", count: int = 5, after: str | None = None, json: Json = False
) -> None:
    """Explain a cron expression and list its next ticks.

    Parameters
    ----------
    expression
        In quotes, such as "0 9 * * mon" or "@every 90m".
    timezone
        An IANA name, such as Europe/Berlin.
    count
        How many ticks to list.
    after
        Start from this time instead of now, such as 2027-03-28T00:00:00Z.
    """
    cron, zone = Cron(expression, timezone), load_zone(timezone)
    start = parse_instant("--after", after) or datetime.now(UTC)
    ticks = list(islice(cron.ticks_after(start), check_count("--count", count, 10_000)))
    if json:
        print_json({"cron": expression, "timezone": zone.key, "description": cron.describe(), "next": ticks})
        return
    say(f"{cron.describe()} ({zone.key})", "bold")
    print_table(None, [(f"{tick.astimezone(zone):%a %Y-%m-%d %H:%M:%S %Z}", relative(tick)) for tick in ticks])
