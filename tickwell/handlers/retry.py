"""How long a failed job waits for its next attempt."""

import random
from collections.abc import Callable, Iterable
from typing import Literal

from tickwell.errors import InputError
from tickwell.values.checks import check_duration
from tickwell.values.durations import Duration


class Retry:
    """A retry policy. Make one with `exponential`, `quadratic`, `fixed` or `delays`."""

    def __init__(self, delay_after: Callable[[int], float]) -> None:
        self._delay_after = delay_after

    def delay_after(self, attempt: int) -> float:
        """Seconds to wait once attempt number `attempt`, counted from 1, has failed."""
        return self._delay_after(max(attempt, 1))

    @classmethod
    def exponential(
        cls, base: Duration = 5, cap: Duration = 300, *, jitter: Literal["full"] | float = "full"
    ) -> "Retry":
        """Double from `base` up to `cap`. Full jitter picks from zero to that; 0.1 stays within 10 % of it."""
        first, longest = check_duration("base", base), check_duration("cap", cap)
        if jitter == "full":
            low, high = 0.0, 1.0
        elif isinstance(jitter, int | float) and 0 <= jitter <= 1:
            low, high = 1 - jitter, 1 + jitter
        else:
            raise InputError(f'jitter must be "full" or a fraction from 0 to 1, not {jitter!r}.')

        def delay_after(attempt: int) -> float:
            plain = min(first * 2.0 ** min(attempt - 1, 64), longest)
            return random.uniform(plain * low, min(plain * high, longest))

        return cls(delay_after)

    @classmethod
    def quadratic(cls, base: Duration = 10, cap: Duration = "1h") -> "Retry":
        """Wait `base` times the square of the attempt's number, up to `cap`."""
        first, longest = check_duration("base", base), check_duration("cap", cap)
        return cls(lambda attempt: min(first * attempt**2, longest))

    @classmethod
    def fixed(cls, delay: Duration) -> "Retry":
        return cls.delays([delay])

    @classmethod
    def delays(cls, delays: Iterable[Duration]) -> "Retry":
        """Wait each delay in turn. The last one repeats."""
        seconds = [] if isinstance(delays, str) else [check_duration("delay", delay) for delay in delays]
        if not seconds:
            raise InputError('delays must be a list of durations, such as ["10s", "5m"].')
        return cls(lambda attempt: seconds[min(attempt, len(seconds)) - 1])
