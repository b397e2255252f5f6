"""Keeping a pooler's last server connection out of `job.transaction()`.

If open blocks held them all, whatever a block waits for would queue behind the blocks for ever: `job.once()`, an
enqueue, the heartbeat, the application's own queries. So a block that has its connection begins only once another
query has been answered. The last one let in has therefore seen a spare.
"""

import random
import time
from concurrent.futures import Future, wait

from tickwell.errors import DatabaseUnavailable
from tickwell.node.logs import log
from tickwell.storage.database import Database
from tickwell.storage.threads import own_threads
from tickwell.worker.places import Places

POOLER_IS_FULL = "job.transaction() has had to wait for the pooler"
_REMEMBER_FULL = 60

_OTHER_BLOCKS = """
    select exists (
        select from pg_stat_activity
        where datname = current_database() and starts_with(application_name, 'tickwell-job ')
    )
"""


_full_until = 0.0


def pooler_problem() -> str | None:
    """For the node's report. The worker goes on, so its probes stay as they are."""
    return POOLER_IS_FULL if time.monotonic() < _full_until else None


def _note_full_pooler() -> None:
    global _full_until
    if pooler_problem() is None:
        log.warning("pooler.full", advice="job.transaction() waits its turn; see `tickwell doctor`")
    _full_until = time.monotonic() + _REMEMBER_FULL


class Admission:
    def __init__(self, database: Database) -> None:
        # Blocks that are being tried hold a connection too, so a worker tries one at a time.
        self.turn = Places(1)
        self._database = database
        self._probe: Future[object] | None = None
        self._refusals = 0

    def sees_a_spare(self) -> bool:
        if self._probe is None or self._probe.done():
            self._probe = own_threads().submit(self._database.rows, "select")
        if wait([self._probe], min(0.1 * (1 + self._refusals), 1)).done and self._probe.exception() is None:
            self._refusals = 0
            return True
        self._refusals += 1
        if self._refusals > 1:
            _note_full_pooler()
        return False

    def may_go_alone(self) -> bool:
        """After a refusal has been rolled back. A pool of one has no spare, and must still get work done."""
        try:
            alone = self._refusals >= 3 and not self._database.rows(_OTHER_BLOCKS)[0][0]
        except DatabaseUnavailable:
            return False
        if alone:
            self._refusals = 0
        return alone

    @staticmethod
    def pause() -> float:
        return random.uniform(0.1, 0.4)
