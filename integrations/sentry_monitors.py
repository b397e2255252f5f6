"""A schedule as one of Sentry's cron monitors."""

import math
import re
import zlib
from typing import TYPE_CHECKING

from tickwell.app import live_apps
from tickwell.cron.expression import parse
from tickwell.cron.interval import parse_interval
from tickwell.cron.zones import load_zone

if TYPE_CHECKING:
    from sentry_sdk._types import MonitorConfig, MonitorConfigSchedule

_LONGEST_SLUG = 50


def monitor_slug(schedule: str) -> str:
    slug = re.sub(r"[^a-z0-9_]+", "-", schedule.lower()).strip("-")
    if schedule.isascii() and re.search("[a-z]", slug) and len(slug) <= _LONGEST_SLUG:
        return slug
    # What was dropped may be all that tells two names apart.
    return f"{slug[: _LONGEST_SLUG - 9].rstrip('-') or 'schedule'}-{zlib.crc32(schedule.encode()):08x}"


def monitor_config(schedule: str) -> "MonitorConfig | None":
    """None unless code declares the schedule, and Sentry can express it. The monitor must then be made by hand."""
    for app in list(live_apps):
        if (declared := app.schedules.get(schedule)) and (timing := _timing(declared["cron"])):
            config: MonitorConfig = {
                "schedule": timing,
                "timezone": load_zone(declared["timezone"]).key,
                "checkin_margin": math.ceil((declared["grace"] + declared["jitter"]) / 60),
            }
            if (job_type := app.job_types.get(declared["job_type"])) and job_type.timeout:
                config["max_runtime"] = math.ceil(job_type.timeout / 60)
            return config
    return None


def _timing(cron: str) -> "MonitorConfigSchedule | None":
    if interval := parse_interval(cron):
        minutes, seconds = divmod(interval.seconds, 60)
        return None if seconds else {"type": "interval", "value": minutes, "unit": "minute"}
    parsed = parse(cron)
    if len(parsed.seconds) > 1 or not all(item.isdigit() for item in parsed.days | parsed.weekdays):
        return None
    return {"type": "crontab", "value": " ".join(parsed.fields[1:])}
