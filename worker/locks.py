"""`job.lock()`: a Redis lock that is renewed while it is held, and expires if its worker dies."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

from redis import Redis, RedisError
from redis.exceptions import LockNotOwnedError

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.failures import Snooze
from tickwell.node.logs import log
from tickwell.worker.transactions import require_current

_RETRY_EVERY = 0.05
_SNOOZE = 1


class RedisLock:
    def __init__(self, redis: Redis, attempt: Attempt, name: str, lease: float, wait: float) -> None:
        self._lock = redis.lock(f"tickwell:lock:{name}", timeout=lease, thread_local=False)
        self._attempt = attempt
        self._name = name
        self._lease = lease
        self._deadline = time.monotonic() + wait
        self._released = threading.Event()

    @contextmanager
    def blocking(self) -> Iterator[None]:
        while not self._try():
            time.sleep(_RETRY_EVERY)
        try:
            yield
        finally:
            self._release()

    @asynccontextmanager
    async def awaited(self) -> AsyncIterator[None]:
        try:
            while not await asyncio.to_thread(self._try):  # noqa: ASYNC110
                await asyncio.sleep(_RETRY_EVERY)
            yield
        finally:
            # Also if cancelled in the middle of a try: should that succeed, nothing renews it.
            self._released.set()
            await asyncio.to_thread(self._release)

    def _try(self) -> bool:
        require_current(self._attempt)
        try:
            acquired = self._lock.acquire(blocking=False)
        except (RedisError, OSError) as error:
            raise Snooze(_SNOOZE, f"The lock {self._name} needs Redis, which is away: {error}") from None
        if acquired:
            threading.Thread(target=self._renew, name="tickwell-lock", daemon=True).start()
        elif time.monotonic() >= self._deadline:
            raise Snooze(_SNOOZE, f"Another job holds the lock {self._name}.")
        return bool(acquired)

    def _renew(self) -> None:
        while not self._released.wait(self._lease / 4):
            with suppress(RedisError, OSError):
                try:
                    self._lock.reacquire()
                except LockNotOwnedError:
                    # Redis restarted, or we were frozen. Take it again if nobody else has.
                    if not self._released.is_set() and not self._lock.acquire(blocking=False):
                        log.error("lock.lost", lock=self._name, job_id=self._attempt.job_id)
                        return

    def _release(self) -> None:
        self._released.set()
        with suppress(RedisError, OSError):
            self._lock.release()
