"""The chore that counts what has ended, for the charts and the metrics."""

from tickwell.scheduler import statements
from tickwell.scheduler.statements import Term
from tickwell.settings import Settings
from tickwell.storage.session import Session

# Longer than the statements that end a job may wait for a lock.
_SETTLE = 3
_BATCH = 20_000


def count_endings(session: Session, term: Term, settings: Settings) -> bool:
    # With a very short retention, rows must be counted before they are old enough to prune.
    halves = [kept / 2 for kept in (settings.retention, settings.dead_retention) if kept is not None]
    return statements.count_endings(session, term, min([_SETTLE, *halves]), _BATCH)
