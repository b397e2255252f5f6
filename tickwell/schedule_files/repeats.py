"""Entries that run the same thing at several times: which stored schedule is whose.

They are named STEM, STEM-2, STEM-3 as they are first imported. After that a number says nothing of a line's place.
"""

import re
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from itertools import count, product

from tickwell.clients.schedule_definition import DEFAULTS, Definition

# Likeness is judged pair by pair. Edited entries beyond these are paired in order.
_MOST_COMPARED = 200


def numbered(stem: str, number: int) -> str:
    return stem if number == 1 else f"{stem}-{number}"


def stem_of(name: str) -> str | None:
    found = re.fullmatch(r"(?s)(.*-[0-9a-f]{8})(?:-[0-9]{1,7})?", name)
    return found[1] if found else None


def name_repeats(stem: str, entries: list[Definition], stored: list[Definition]) -> list[Definition]:
    """Name each entry after its own stored schedule, or anew. Returns the stored ones that belong to none."""
    waiting = dict(enumerate(entries))
    free = {
        each["name"]: DEFAULTS | each for each in sorted(stored, key=lambda each: (len(each["name"]), each["name"]))
    }
    taken = set(free)

    def pair(place: int, name: str) -> None:
        if place in waiting and name in free:
            waiting.pop(place)["name"] = free.pop(name)["name"]

    def pair_equal(key: Callable[[Definition], Hashable]) -> None:
        names: dict[Hashable, deque[str]] = defaultdict(deque)
        for name, each in free.items():
            names[key(each)].append(name)
        for place, entry in list(waiting.items()):
            if equal := names[key(entry)]:
                pair(place, equal.popleft())

    pair_equal(lambda each: (each["cron"], each["timezone"], _frozen(each["payload"])))
    pair_equal(lambda each: (each["cron"], each["timezone"]))
    edited = product(list(waiting)[:_MOST_COMPARED], list(free)[:_MOST_COMPARED])
    for place, name in sorted(edited, key=lambda both: -_likeness(waiting[both[0]], free[both[1]])):
        pair(place, name)
    pair_equal(lambda _: None)

    unused = (name for number in count(1) if (name := numbered(stem, number)) not in taken)
    for entry in waiting.values():
        entry["name"] = next(unused)
    return list(free.values())


def _frozen(value: object) -> Hashable:
    return frozenset((key, _frozen(item)) for key, item in value.items()) if isinstance(value, dict) else repr(value)


def _likeness(entry: Definition, stored: Definition) -> int:
    # People tell such lines apart by their days, and move their times of day. So a day outweighs a time.
    fields = zip(entry["cron"].split()[::-1], stored["cron"].split()[::-1], (3, 3, 3, 1, 1), strict=False)
    shared = sum(weight for ours, theirs, weight in fields if ours == theirs)
    whole = {"cron": 12, "timezone": 1, "payload": 1}
    return shared + sum(weight for field, weight in whole.items() if entry[field] == stored[field])
