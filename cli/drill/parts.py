"""Which fault has which part of the cluster. Faults overlap, but none may undo another, as a thaw would a freeze."""

import threading
from collections.abc import Hashable, Sequence
from typing import TypeVar

Part = TypeVar("Part", bound=Hashable)


class CalledOff(Exception):
    """The drill is ending early, so a fault should wait no longer."""


class Parts:
    """A fault is known by its thread. It takes a role first, then nodes, then servers, so none waits in a circle."""

    def __init__(self) -> None:
        self.called_off = threading.Event()
        self._holders: dict[Hashable, int] = {}
        self._changed = threading.Condition()

    def take(self, *parts: Hashable) -> None:
        for part in parts:
            self.take_any([part])

    def take_any(self, parts: Sequence[Part]) -> Part:
        """The first of them that is free, once one is."""
        with self._changed:
            while not self.called_off.is_set():
                for part in parts:
                    if self.take_if_free(part):
                        return part
                self._changed.wait()
        raise CalledOff

    def take_if_free(self, part: Hashable) -> bool:
        with self._changed:
            return self._holders.setdefault(part, threading.get_ident()) == threading.get_ident()

    def is_mine(self, part: Hashable) -> bool:
        return self._holders.get(part) == threading.get_ident()

    def give_back(self, *parts: Hashable) -> None:
        """These, or else all that this fault has."""
        with self._changed:
            for part in parts or [part for part in self._holders if self.is_mine(part)]:
                del self._holders[part]
            self._changed.notify_all()
