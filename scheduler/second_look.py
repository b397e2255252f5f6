"""A new leader's look at the schedules that earlier leaders set aside as broken.

A leader of an older release cannot read newer syntax, such as `@every`. It leaves the cursor where it is and puts the
row off for ten minutes, which is longer than a tick's default grace.
"""

from tickwell.cron import Cron, CronError
from tickwell.scheduler.lease import Lease
from tickwell.scheduler.statements import Term
from tickwell.settings import Settings
from tickwell.storage.connection import as_jsonb
from tickwell.storage.session import Session

_SET_ASIDE = "select name, cron, timezone from tickwell.schedules where error is not null and deferred_until > now()"
_TAKE_UP = """
    update tickwell.schedules set deferred_until = null
    where tickwell.leads(%s, %s) and name in (
        select name from tickwell.schedules
        where name in (select jsonb_array_elements_text(%s)) for no key update skip locked
    )
    returning name, pg_notify('tickwell_schedules', '')
"""


class SecondLook:
    def __init__(self, settings: Settings, lease: Lease) -> None:
        self._lease = lease
        self._session = Session(settings, "second-look")
        self._finished: Term | None = None

    def turn(self) -> float:
        if (term := self._lease.term) is not None and term != self._finished:
            names = [name for name, cron, zone in self._session.rows(_SET_ASIDE) if _is_readable(cron, zone)]
            if names and len(self._session.rows(_TAKE_UP, (*term, as_jsonb(names)))) < len(names):
                return 1  # Somebody has one of them locked.
            self._finished = term
        self.close()
        return 60

    def close(self) -> None:
        self._session.close()


def _is_readable(cron: str, timezone: str) -> bool:
    try:
        Cron(cron, timezone)
    except CronError:
        return False
    return True
