"""The loop that every background duty of a node runs in."""

import math
import threading
import time
import traceback
from collections.abc import Callable

import psycopg

from tickwell.errors import TickwellError
from tickwell.node.logs import log
from tickwell.storage.connection import describe_error
from tickwell.values.redaction import redact

# Longer than any wait plus any query's deadline, so only a hung loop gets this old.
_STALLED_AFTER = 120


class Pulse:
    """Whether a loop is turning, and what went wrong on its last turn."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.problem: str | None = None
        self._failures = 0
        self._turned_at = time.monotonic()

    @property
    def is_stalled(self) -> bool:
        return time.monotonic() - self._turned_at > _STALLED_AFTER

    def retire(self) -> None:
        """The loop has ended on purpose, so its silence means nothing."""
        self._turned_at, self.problem = math.inf, None

    def succeed(self) -> None:
        self._turned_at = time.monotonic()
        if self.problem is not None:
            log.info("loop.recovered", loop=self.name, failures=self._failures)
            self.problem, self._failures = None, 0

    def fail(self, error: Exception) -> float:
        """Log the error unless it is a repeat, and return how long to back off."""
        self._turned_at = time.monotonic()
        problem = str(error) if isinstance(error, TickwellError) else describe_error(error)
        if problem != self.problem:
            expected = isinstance(error, TickwellError | psycopg.Error | OSError)
            # As text: inside a user's process, structlog's default would print every frame's variables.
            more = {} if expected else {"traceback": redact("".join(traceback.format_exception(error)))}
            log.warning("loop.failed", loop=self.name, error=problem, **more)
        self.problem = problem
        self._failures += 1
        return min(0.05 * self._failures, 0.5)


class Loop:
    """Calls `turn` on a thread, again and again. A turn returns how many seconds to wait for the next."""

    def __init__(self, name: str, turn: Callable[[], float], close: Callable[[], None]) -> None:
        self.pulse = Pulse(name)
        self._turn = turn
        self._close = close
        self._woken = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name=f"tickwell-{name}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        if not self._woken.is_set():
            self._woken.set()

    def stop(self, wait: float = 0) -> None:
        self._stopping = True
        self._woken.set()
        self._thread.join(wait)

    def _run(self) -> None:
        while True:
            self._woken.clear()
            if self._stopping:
                break
            try:
                pause = self._turn()
            except Exception as error:
                time.sleep(self.pulse.fail(error))
            else:
                self.pulse.succeed()
                self._woken.wait(pause)
        try:
            self._close()
        except Exception as error:
            self.pulse.fail(error)
