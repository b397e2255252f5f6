import random
from datetime import timedelta

import pytest

from tickwell import Retry


@pytest.mark.parametrize(
    ("policy", "delays"),
    [
        (Retry.exponential(jitter=0), [5, 10, 20, 40, 300]),
        (Retry.quadratic(10, cap="1h"), [10, 40, 90, 160, 3600]),
        (Retry.fixed("1m"), [60] * 5),
        (Retry.delays([1, "5m", timedelta(hours=1)]), [1, 300, 3600, 3600, 3600]),
    ],
)
def test_retry_delays_up_to_attempt_1100(policy, delays):
    assert [policy.delay_after(attempt) for attempt in (1, 2, 3, 4, 1100)] == delays


@pytest.mark.parametrize(
    ("jitter", "attempt", "low", "high"),
    [("full", 3, 0, 20), ("full", 1100, 0, 300), (0.1, 3, 18, 22), (0.1, 1100, 270, 300)],
)
def test_jitter_fills_its_range_and_stays_within_the_cap(jitter, attempt, low, high):
    random.seed(1)
    delays = [Retry.exponential(jitter=jitter).delay_after(attempt) for _ in range(500)]
    margin = (high - low) / 20
    assert low <= min(delays) < low + margin and high - margin < max(delays) <= high
