import asyncio
import time

import pytest
import uvloop

from tickwell.worker.alarm import Alarm


@pytest.mark.parametrize("seconds", [0.0004, 0.0021, 0.009])
def test_the_short_sleep_after_a_long_one_never_ends_early(seconds):
    async def slept():
        alarm = Alarm()
        await alarm.sleep(0.06)
        begun = time.monotonic()
        await alarm.sleep(seconds)
        return time.monotonic() - begun

    assert uvloop.run(slept()) >= seconds


def test_a_ring_ends_a_sleep_and_holds_until_it_is_reset():
    async def scenario():
        alarm = Alarm()
        asyncio.get_running_loop().call_soon(alarm.ring)
        await asyncio.wait_for(alarm.sleep(3600), 30)
        await asyncio.wait_for(alarm.sleep(3600), 30)
        alarm.reset()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(alarm.sleep(3600), 0.05)

    uvloop.run(scenario())
