"""Rate limits across the cluster, kept in Redis on Redis's clock."""

import json
import time
from operator import methodcaller

from redis import RedisError

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.limits import Rate
from tickwell.node.logs import log
from tickwell.redis_link import RedisLink
from tickwell.storage.threads import in_thread
from tickwell.worker.outcomes import Outcome, clean

# Starts are spaced evenly: `gate` is when the next may happen, give or take 50 ms for the workers' timers.
# A job that comes too soon is told when to come back, and a `tail` for each priority spreads those times, so that a
# backlog does not stampede. They come back a little faster than the limit, to keep the gate busy. A time is no
# ticket: every job must pass the gate, so a backlog that comes due at once is still held to the limit.
#
# The jobs before a tail may have been cancelled. A gate that stood idle proves it, and ends the tails. So a job that
# is new to a long line first comes back just late enough to find that out.
_ADMIT = """
local apart, line, is_new = tonumber(ARGV[1]), ARGV[2], ARGV[3] == '1'
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local idle = math.max(apart, 0.25)
local gate = tonumber(redis.call('HGET', KEYS[1], 'gate')) or 0
if now - gate > idle then
    redis.call('DEL', KEYS[1])
end
gate = math.max(gate, now)
local wait = 0
if gate - now <= 0.05 then
    gate = gate + apart
else
    local tail = math.max((tonumber(redis.call('HGET', KEYS[1], line)) or 0) + apart * 0.8, gate - 0.04)
    if is_new and tail > gate + 4 * idle then
        tail = gate + idle + 0.05
    else
        redis.call('HSET', KEYS[1], line, string.format('%.6f', tail))
    end
    wait = tail - now
end
redis.call('HSET', KEYS[1], 'gate', string.format('%.6f', gate))
redis.call('PEXPIRE', KEYS[1], math.ceil((gate - now + idle) * 1000) + 1000)
return tostring(wait)
"""

_PAUSE_AFTER_FAILURE = 2


class RateLimits:
    def __init__(self, url: str) -> None:
        self._redis = RedisLink(url)
        self._problem: str | None = None
        self._next_try = 0.0

    async def refusal(self, attempt: Attempt, rate: Rate) -> Outcome | None:
        """None if the job may start now; otherwise the outcome that puts it back."""
        # While Redis is away only one job at a time tries it, so that timeouts do not fill the slots.
        if self._problem is None or time.monotonic() >= self._next_try:
            self._next_try = time.monotonic() + _PAUSE_AFTER_FAILURE
            try:
                arguments = (
                    _bucket(attempt, rate),
                    rate.seconds_apart,
                    attempt.priority,
                    int(attempt.run == attempt.number),
                )
                wait = float(await in_thread(self._redis.call, methodcaller("eval", _ADMIT, 1, *arguments)))
            except (RedisError, OSError) as error:
                if self._problem is None:
                    log.warning("redis.unavailable", error=str(error))
                self._problem = clean(f"Its rate limit needs Redis, which is away: {error}", 500)
            else:
                self._problem = None
                return Outcome("unstarted", message="Held back by its rate limit.", delay=wait) if wait else None
        return Outcome("unstarted", message=self._problem, delay=_PAUSE_AFTER_FAILURE)

    def close(self) -> None:
        self._redis.close()


def _bucket(attempt: Attempt, rate: Rate) -> str:
    owner = attempt.org if rate.per == "org" else None
    if rate.per is not None and owner is None:
        payload = json.loads(attempt.payload_json)
        owner = payload.get(rate.per) if isinstance(payload, dict) else None
    return f"tickwell:rate:{json.dumps([attempt.job_type, None if owner is None else str(owner)])}"
