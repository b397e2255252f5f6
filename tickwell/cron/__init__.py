"""Cron expressions by Debian cron's rules, in any IANA time zone."""

from tickwell.cron.expression import CronError
from tickwell.cron.timeline import Cron

__all__ = ["Cron", "CronError"]
