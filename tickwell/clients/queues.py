"""`client.queues`: their depth, and pausing them."""

from collections.abc import Sequence

from tickwell.clients.models import QueueRecord
from tickwell.storage.cluster import QUEUES, SET_QUEUE_PAUSED
from tickwell.storage.database import Database
from tickwell.values.checks import check_text


class Queues:
    def __init__(self, database: Database, *, actor: str) -> None:
        self._database = database
        self._actor = actor

    def list(self) -> Sequence[QueueRecord]:
        """Every queue that is paused, or has unfinished or dead jobs."""
        return [QueueRecord(**record) for record in self._database.records(QUEUES)]

    def pause(self, name: str) -> bool:
        """Stop new starts; running jobs finish, and enqueues go on. False if it was paused already."""
        return self._set_paused(name, True)

    def resume(self, name: str) -> bool:
        return self._set_paused(name, False)

    def _set_paused(self, name: str, paused: bool) -> bool:
        return bool(self._database.rows_as(self._actor, SET_QUEUE_PAUSED, (check_text("queue", name), paused))[0][0])
