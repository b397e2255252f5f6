"""A semaphore that threads and tasks of any event loop share, first come first served."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait


class Places:
    def __init__(self, count: int) -> None:
        self._free = count
        self._waiting: deque[Future[None]] = deque()
        self._lock = threading.Lock()

    def take(self, check: Callable[[], None]) -> None:
        """`check` is called while it waits, and may raise to give up."""
        if (ticket := self._ask()) is not None:
            try:
                while wait([ticket], 0.25).not_done:
                    check()
            except BaseException:
                self._withdraw(ticket)
                raise

    async def take_async(self) -> None:
        if (ticket := self._ask()) is not None:
            try:
                await asyncio.wrap_future(ticket)
            except BaseException:
                self._withdraw(ticket)
                raise

    def give_back(self) -> None:
        with self._lock:
            while self._waiting:
                if (ticket := self._waiting.popleft()).set_running_or_notify_cancel():
                    break
            else:
                self._free += 1
                return
        ticket.set_result(None)

    def _ask(self) -> Future[None] | None:
        with self._lock:
            if self._free:
                self._free -= 1
                return None
            self._waiting.append(ticket := Future[None]())
            return ticket

    def _withdraw(self, ticket: Future[None]) -> None:
        if not ticket.cancel():
            self.give_back()
