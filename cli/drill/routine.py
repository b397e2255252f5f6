"""Something that the drill does again and again beside its faults."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class Routine:
    def __init__(self, step: Callable[[], object], pause: float) -> None:
        self._step = step
        self._pause = pause
        self._stopping = threading.Event()
        self._thread = ThreadPoolExecutor(1)
        self._running: Future[None] = self._thread.submit(self._repeat)

    def stop(self) -> None:
        """Wait for the last step, and raise what any step raised."""
        self._stopping.set()
        self._thread.shutdown()
        self._running.result()

    def _repeat(self) -> None:
        while not self._stopping.wait(self._pause):
            self._step()
