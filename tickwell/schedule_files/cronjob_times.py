"""A CronJob's schedule, in the words that fire at the same times here."""

import re

from tickwell.errors import InputError


def translate_schedule(schedule: str) -> tuple[str, str | None]:
    """The expression, and the zone if it starts with one."""
    fields = schedule.split()
    zone = fields.pop(0).partition("=")[2] if fields and fields[0].startswith(("TZ=", "CRON_TZ=")) else None
    if fields and fields[0].startswith("@"):
        return " ".join(fields), zone
    if len(fields) != 5:
        raise InputError(f"spec.schedule has {len(fields)} fields, and Kubernetes takes five.")

    minute, hour, day, month, weekday = (field.replace("?", "*") for field in fields)
    # There a week ends with Saturday. Here `1/2` would go on to 7, which is Sunday.
    weekday = re.sub(r"(?i)(?<![^,])([0-6]|[a-z]{3})/", r"\1-6/", weekday)
    day, weekday = ("*" if _is_any(field) else field for field in (day, weekday))
    if "*" not in (day, weekday):
        # There either day is enough, even beside `*/2`. Here a field that starts with a star would need both.
        day, weekday = day.replace("*", "1-31"), weekday.replace("*", "0-6")
    return " ".join([minute, hour, day, month, weekday]), zone


def _is_any(field: str) -> bool:
    return any(item in ("*", "*/1") for item in field.split(","))
