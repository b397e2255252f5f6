"""The leader's main duty: turning due schedules into jobs, ahead of their time."""

import time
from typing import Any

from tickwell.node.logs import log
from tickwell.scheduler import statements
from tickwell.scheduler.lease import Lease
from tickwell.scheduler.planning import CATCH_UP_PAUSE, plan_expansion
from tickwell.scheduler.statements import Term
from tickwell.settings import Settings
from tickwell.storage.session import Session

_SCHEDULES_PER_BATCH = 1000
_ROWS_PER_BATCH = 5000
_POLL = 1.0


class Expansion:
    def __init__(self, settings: Settings, lease: Lease, *, paced: bool = True) -> None:
        self._paced = paced
        self.ticks_enqueued = 0
        self._settings = settings
        self._lease = lease
        self._session = Session(settings, "expansion")
        self._failing_since: float | None = None

    def turn(self) -> float:
        if (term := self._lease.term) is None:
            self._failing_since = None
            self.close()
            return 60
        try:
            if not self._session.is_open:
                self._listen()
            pause = self.expand_batch(term)
            self._failing_since = None
            if pause == 0 or self._session.pooled:
                return pause
            for _ in self._session.open().notifies(timeout=pause, stop_after=1):
                pass
            return 0
        except Exception as error:
            self.close()
            self._give_up_in_time(error)
            raise

    def expand_batch(self, term: Term) -> float:
        """Expand the schedules that are soonest due, and return how long the next batch can wait."""
        due = statements.due_schedules(self._session, self._settings.lookahead, _SCHEDULES_PER_BATCH)
        idle = min(_POLL, self._settings.lookahead / 3)
        if not due:
            return idle

        plans: dict[str, dict[str, Any]] = {}
        rows = 0
        # Expressions can be slow to count through, and the next batch may hold more urgent ticks.
        deadline = time.monotonic() + idle
        for schedule in due:
            plan = plans[schedule.name] = plan_expansion(schedule, paced=self._paced)
            if "error" in plan:
                log.error("schedule.broken", schedule=schedule.name, error=plan["error"])
            rows += len(plan.get("ticks", ())) + len(plan.get("missed", ()))
            if rows >= _ROWS_PER_BATCH or time.monotonic() > deadline:
                break

        stored, jobs = statements.store_expansion(self._session, term, plans)
        if not stored:
            return idle
        self.ticks_enqueued += len(jobs)
        for job_id, job_type, key in jobs:
            log.info("job.enqueued", job_id=job_id, job_type=job_type, idempotency_key=key)
        for name, plan in plans.items():
            if plan.get("missed"):
                log.warning("ticks.missed", schedule=name, count=sum(count for *_, count in plan["missed"]))

        if len(plans) < len(due) or len(due) == _SCHEDULES_PER_BATCH or rows >= 1000:
            return 0
        if any("catching_up" in plan for plan in plans.values()):
            return CATCH_UP_PAUSE if self._paced else 0
        return idle

    def close(self) -> None:
        self._session.close()

    def _listen(self) -> None:
        self._session.open()
        if not self._session.pooled:
            self._session.rows("listen tickwell_schedules")

    def _give_up_in_time(self, error: Exception) -> None:
        """A leader that renews but cannot expand is worse than none."""
        self._failing_since = self._failing_since or time.monotonic()
        if time.monotonic() - self._failing_since > self._settings.leader_lease:
            self._lease.stand_down(f"expansion keeps failing: {type(error).__name__}")
