"""How a worker was asked to run."""

from dataclasses import dataclass

from tickwell.errors import InputError
from tickwell.values.checks import check_count, check_text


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
