"""Threads for plain handlers.

ThreadPoolExecutor will not do: it joins its threads at exit, and a handler that hangs would keep one of
its fixed places for ever.
"""

import contextvars
import threading
from collections.abc import Callable
from queue import SimpleQueue

from tickwell.handlers.attempt import Attempt
from tickwell.worker.outcomes import Outcome

_Work = tuple[Attempt, Callable[[], Outcome]]


class Threads:
    """Starts a thread whenever none is idle. `on_outcome` is called on the handler's thread."""

    def __init__(self, on_outcome: Callable[[Attempt, Outcome], None]) -> None:
        self._on_outcome = on_outcome
        self._work: SimpleQueue[_Work | None] = SimpleQueue()
        self._idle: list[None] = []  # One entry for each idle thread. Append and pop are atomic.
        self._count = 0

    def submit(self, attempt: Attempt, call: Callable[[], Outcome]) -> None:
        if self._idle:
            self._idle.pop()
        else:
            threading.Thread(target=self._serve, name=f"tickwell-handler-{self._count}", daemon=True).start()
            self._count += 1
        self._work.put((attempt, call))

    def close(self) -> None:
        for _ in range(self._count):
            self._work.put(None)

    def _serve(self) -> None:
        while (work := self._work.get()) is not None:
            attempt, call = work
            # A fresh context, so that one job's context variables do not reach the next.
            outcome = contextvars.Context().run(call)
            self._idle.append(None)
            self._on_outcome(attempt, outcome)
