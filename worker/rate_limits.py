"""Rate limits across the cluster, kept in Redis on Redis's clock."""

import json
import time

from redis import RedisError
from redis.asyncio import Redis

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.limits import Rate
from tickwell.node.logs import log
from tickwell.redis_link import TIMEOUTS
from tickwell.worker.outcomes import Outcome, clean

# Starts are spaced evenly: `gate` is when the next may happen, give or take 50 ms for the workers' timers.
# A job that comes too soon is told when to come back, and `tail` spreads those times, so that a backlog
# does not stampede. They come back a little faster than the limit, to keep the gate busy. A time is no
# ticket: every job must pass the gate, so a backlog that comes due at once is still held to the limit.
_ADMIT = """
local apart = tonumber(ARGV[1])
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local state = redis.call('HMGET', KEYS[1], 'gate', 'tail')
local gate, tail, wait = math.max(tonumber(state[1]) or 0, now), tonumber(state[2]) or 0, 0
if gate - now <= 0.05 then
    gate = gate + apart
else
    tail = math.max(tail + apart * 0.8, gate - 0.04)
    wait = tail - now
end
redis.call('HSET', KEYS[1], 'gate', string.format('%.6f', gate), 'tail', string.format('%.6f', tail))
redis.call('PEXPIRE', KEYS[1], math.ceil((math.max(gate, tail) - now) * 1000) + 1000)
return tostring(wait)
"""

_PAUSE_AFTER_FAILURE = 2


class RateLimits:
    def __init__(self, url: str) -> None:
        self._redis = Redis.from_url(url, retry=None, max_connections=10_000, **TIMEOUTS)
        self._admit = self._redis.register_script(_ADMIT)
        self._problem: str | None = None
        self._next_try = 0.0

    async def refusal(self, attempt: Attempt, rate: Rate) -> Outcome | None:
        """None if the job may start now; otherwise the release that puts it back."""
        # While Redis is away only one job at a time tries it, so that timeouts do not fill the slots.
        if self._problem is None or time.monotonic() >= self._next_try:
            self._next_try = time.monotonic() + _PAUSE_AFTER_FAILURE
            try:
                wait = float(await self._admit([_bucket(attempt, rate)], [rate.seconds_apart]))
            except (RedisError, OSError) as error:
                if self._problem is None:
                    log.warning("redis.unavailable", error=str(error))
                self._problem = clean(f"Its rate limit needs Redis, which is away: {error}", 500)
            else:
                self._problem = None
                return Outcome("release", message="Held back by its rate limit.", delay=wait) if wait else None
        return Outcome("release", message=self._problem, delay=_PAUSE_AFTER_FAILURE)

    async def close(self) -> None:
        await self._redis.aclose()


def _bucket(attempt: Attempt, rate: Rate) -> str:
    owner = attempt.org if rate.per == "org" else None
    if rate.per is not None and owner is None:
        payload = json.loads(attempt.payload_json)
        owner = payload.get(rate.per) if isinstance(payload, dict) else None
    return f"tickwell:rate:{json.dumps([attempt.job_type, None if owner is None else str(owner)])}"
