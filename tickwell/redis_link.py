"""Connecting to Redis, and sending wake-ups through it."""

import atexit
import logging
import threading
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from redis import Redis

WAKE_UP_CHANNEL = "tickwell:jobs"

# Everything here has a fallback, which is better taken soon.
TIMEOUTS: dict[str, Any] = {"socket_timeout": 2, "socket_connect_timeout": 2}


def open_redis(url: str) -> "Redis":
    from redis import Redis
    from redis.backoff import NoBackoff
    from redis.exceptions import ConnectionError
    from redis.retry import Retry

    # One retry replaces a connection that died while idle.
    return Redis.from_url(url, retry=Retry(NoBackoff(), 1, (ConnectionError,)), **TIMEOUTS)


class WakeUpSender:
    """Publishes from a thread, so that a slow or absent Redis never holds up an enqueue."""

    def __init__(self, url: str) -> None:
        self._redis = open_redis(url)
        self._queues: set[str] = set()
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def send(self, queues: Iterable[str]) -> None:
        with self._lock:
            self._queues.update(queues)
            # A thread that is gone without saying so was left behind by a fork.
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._publish, name="tickwell-wake-ups", daemon=True)
                atexit.register(self.flush)
                self._thread.start()

    def flush(self) -> None:
        if (thread := self._thread) is not None:
            thread.join(0.5)

    def _publish(self) -> None:
        from redis import RedisError

        while True:
            with self._lock:
                if not self._queues:
                    self._thread = None
                    atexit.unregister(self.flush)
                    return
                queue = self._queues.pop()
            try:
                self._redis.publish(WAKE_UP_CHANNEL, queue)
            except (RedisError, OSError) as error:
                logging.getLogger("tickwell").debug("No wake-up was sent through Redis: %s", error)
