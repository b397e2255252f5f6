"""How a worker was asked to run."""

from collections.abc import Iterable
from dataclasses import dataclass

from tickwell.errors import InputError
from tickwell.values.checks import check_count, check_text

_LONGEST_NAME = 200


def queues_named(given: str | Iterable[str] | None) -> list[str] | None:
    """Each entry is a name, names between commas, or * for all, which is None."""
    entries = [given] if isinstance(given, str) else list(given or ())
    names: list[str] = []
    for entry in entries:
        if isinstance(entry, str) and "," in entry:
            names += filter(None, map(str.strip, entry.split(",")))
            if len(entry) > _LONGEST_NAME:
                continue
        # A queue's own name may hold a comma.
        names.append(entry)
    return None if not names or "*" in names else list(dict.fromkeys(names))


@dataclass(frozen=True, kw_only=True)
class Options:
    concurrency: int = 10
    # None serves all.
    queues: list[str] | None = None
    # The slots that only live ticks may take.
    reserve: int = 0
    # Stop once nothing is due.
    burst: bool = False
    # Run one job at a time, and survey before each, so that the order depends on no timing.
    in_order: bool = False

    def __post_init__(self) -> None:
        check_count("--concurrency", self.concurrency, 10_000)
        for queue in self.queues or ():
            check_text("--queue", queue)
        if not 0 <= self.reserve < self.concurrency:
            raise InputError(f"--reserve must be from 0 to {self.concurrency - 1}, so that other jobs keep a slot.")
