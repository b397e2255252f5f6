"""Sleeping until a job is due, to a fraction of a millisecond.

Linux lets a timer run late by a thousandth of its length, the event loop rounds to milliseconds, and the first
claim after a rest meets cold caches. So a long sleep ends a little early. The claim that follows finds nothing, but
warms both ends and learns exactly how long is left, and that short sleep ends on the dot.
"""

import asyncio
import math
import time

_LONG = 0.05
_HEAD_START = 0.004
_TIMER_STEP = 0.001


class Alarm:
    def __init__(self) -> None:
        self._rung = asyncio.Event()
        self._ended_early = False
        self._head_start = 0.0

    def take_head_start(self) -> float:
        """By how much the last sleep may have ended early. It is told once."""
        head_start, self._head_start = self._head_start, 0.0
        return head_start

    def ring(self) -> None:
        """End the current sleep, or the next."""
        self._rung.set()

    def reset(self) -> None:
        self._rung.clear()

    async def sleep(self, seconds: float) -> None:
        """Until it rings, or for at most about `seconds`."""
        after_a_rest, self._ended_early = self._ended_early, False
        if seconds > _LONG:
            self._ended_early = not await self._rings_within(seconds * 0.998 - _HEAD_START)
            self._head_start = (seconds * 0.002 + _HEAD_START + _TIMER_STEP) * self._ended_early
        elif after_a_rest:
            await self._sleep_exactly(seconds)
        else:
            # Jobs that come due this often are not worth the spinning, nor a claim for nothing.
            await self._rings_within(math.ceil(seconds / _TIMER_STEP) * _TIMER_STEP)

    async def _sleep_exactly(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        if seconds > 2 * _TIMER_STEP:
            await self._rings_within(seconds - 1.5 * _TIMER_STEP)
        while time.monotonic() < until and not self._rung.is_set():  # noqa: ASYNC110 (no timer is this fine)
            await asyncio.sleep(0)

    async def _rings_within(self, seconds: float) -> bool:
        try:
            async with asyncio.timeout(seconds):
                return await self._rung.wait()
        except TimeoutError:
            return False
