"""Hearing of new jobs at once, by LISTEN or else through Redis. Both are hints: polling lies underneath."""

import asyncio
import importlib
import json
import secrets
from collections.abc import Awaitable, Callable
from typing import Any

from tickwell.node.logs import log
from tickwell.node.loop import Pulse
from tickwell.redis_link import TIMEOUTS, WAKE_UP_CHANNEL
from tickwell.settings import Settings
from tickwell.storage.session import AsyncSession
from tickwell.storage.threads import in_thread

_PROBE_EVERY = 10


class WakeUps:
    """A channel counts as working only while our own probe comes back through it."""

    def __init__(
        self, settings: Settings, on_jobs: Callable[[list[Any] | None], None], on_cancels: Callable[[], None]
    ) -> None:
        self._settings = settings
        self._on_jobs = on_jobs
        self._on_cancels = on_cancels
        self._probe = f"tickwell_probe_{secrets.token_hex(8)}"
        self._working: set[str] = set()

    @property
    def channel(self) -> str:
        return min(self._working, default="polling")  # "listen" sorts before "redis".

    @property
    def poll_interval(self) -> float:
        # Redis does not hear of jobs that were enqueued in SQL, so it earns only part of the full interval.
        return self._settings.poll_interval / {"listen": 1, "redis": 5, "polling": 10}[self.channel]

    async def run(self) -> None:
        listeners = [self._keep("listen", self._listen)]
        if self._settings.redis_url is not None:
            listeners.append(self._keep("redis", self._subscribe))
        await asyncio.gather(*listeners)

    async def _keep(self, channel: str, receive: Callable[[], Awaitable[None]]) -> None:
        pulse = Pulse(channel)
        while True:
            try:
                await receive()
                pause = 300.0
            except Exception as error:
                if channel in self._working:
                    pulse = Pulse(channel)
                pause = 4 * pulse.fail(error)
            self._set_working(channel, False)
            await asyncio.sleep(pause)

    def _set_working(self, channel: str, working: bool) -> None:
        if working != (channel in self._working):
            self._working ^= {channel}
            log.info("wake_ups.changed", channel=self.channel)
            # Nothing is replayed after a gap, so look for what was missed.
            self._on_jobs(None)

    async def _listen(self) -> None:
        session = AsyncSession(self._settings, "listen")
        try:
            connection = await session.open()
            if session.pooled:
                return  # LISTEN would stay behind on a server connection that others go on to use.
            await session.rows(f"listen tickwell_lanes; listen tickwell_cancels; listen {self._probe}")
            while True:
                await session.rows(f"notify {self._probe}")
                echoed = False
                async for hint in connection.notifies(timeout=_PROBE_EVERY):
                    if hint.channel == "tickwell_lanes":
                        self._on_jobs(json.loads(hint.payload) if hint.payload else None)
                    elif hint.channel == "tickwell_cancels":
                        self._on_cancels()
                    else:
                        echoed = True
                        self._set_working("listen", True)
                if not echoed:
                    raise ConnectionError("a probe sent by NOTIFY did not come back")
        finally:
            await session.close()

    async def _subscribe(self) -> None:
        assert self._settings.redis_url is not None
        # The import is slow enough to make a tick late.
        redis = await in_thread(importlib.import_module, "redis.asyncio")
        url = self._settings.redis_url.get_secret_value()
        clock = asyncio.get_running_loop().time
        async with redis.Redis.from_url(url, retry=None, **TIMEOUTS) as client, client.pubsub() as subscription:
            await subscription.subscribe(WAKE_UP_CHANNEL)
            while True:
                await subscription.ping()
                echoed, until = False, clock() + _PROBE_EVERY
                while (left := until - clock()) > 0:
                    message = await subscription.get_message(timeout=left)
                    if message and message["type"] == "pong":
                        echoed = True
                        self._set_working("redis", True)
                    elif message and message["type"] == "message" and self.channel != "listen":
                        self._on_jobs(None)
                if not echoed:
                    raise ConnectionError("Redis did not answer a ping")
