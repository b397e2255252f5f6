"""Connecting to Redis, and sending wake-ups through it."""

import atexit
import logging
import threading
from collections.abc import Callable, Iterable
from operator import methodcaller
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from redis import Redis

T = TypeVar("T")

WAKE_UP_CHANNEL = "tickwell:jobs"

# Everything here has a fallback, which is better taken soon.
TIMEOUTS: dict[str, Any] = {"socket_timeout": 2, "socket_connect_timeout": 2}


class RedisLink:
    """A Redis that may fail over, or turn out to be a cluster."""

    def __init__(self, url: str) -> None:
        from redis import Redis

        self._url = url
        self._client: Any = self._open(Redis)

    def call(self, command: Callable[["Redis"], T]) -> T:
        """Raises RedisError or OSError."""
        from redis import RedisCluster
        from redis.exceptions import MovedError, RedisClusterException, RedisError, ResponseError

        client = self._client
        try:
            try:
                return command(client)
            except MovedError:
                self._client = self._open(RedisCluster)
                return command(self._client)
        except RedisClusterException as error:
            raise RedisError(f"Redis Cluster: {error}") from None
        except ResponseError as error:
            # A primary that has become a replica keeps its connections. The address may lead to the new one by now.
            if "read only" in str(error) or "UNBLOCKED" in str(error):
                self._client = self._open(type(client))
            raise

    def close(self) -> None:
        self._client.close()

    def _open(self, kind: Any) -> Any:
        from redis.backoff import NoBackoff
        from redis.exceptions import ConnectionError
        from redis.retry import Retry

        # One retry replaces a connection that died while idle.
        retry = Retry(NoBackoff(), 1, (ConnectionError,))
        return kind.from_url(self._url, retry=retry, max_connections=10_000, **TIMEOUTS)


class WakeUpSender:
    """Publishes from a thread, so that a slow or absent Redis never holds up an enqueue."""

    def __init__(self, url: str) -> None:
        self._redis = RedisLink(url)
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
                self._redis.call(methodcaller("publish", WAKE_UP_CHANNEL, queue))
            except (RedisError, OSError) as error:
                logging.getLogger("tickwell").debug("No wake-up was sent through Redis: %s", error)
