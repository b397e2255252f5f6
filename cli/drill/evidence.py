"""All that a run of the drill leaves to be judged."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

from tickwell.cli.drill.faults import Strike
from tickwell.cli.drill.history import Change, Life, lives_of
from tickwell.cli.drill.ledger import Entry
from tickwell.cli.drill.operators import Action
from tickwell.cli.drill.plan import Timetable
from tickwell.cli.drill.statements import StoredJob, StoredStep


@dataclass
class Evidence:
    schedules: list[str]
    ticks: range
    strikes: list[Strike]
    ledger: list[Entry]
    jobs: list[StoredJob]
    accepted: dict[str, int]
    deposits: list[tuple[str, int]]
    stall: str | None = None

    # The rest is empty in the failover test.
    timetables: list[Timetable] = field(default_factory=list)
    history: list[Change] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)
    steps: list[StoredStep] = field(default_factory=list)
    # Processes in which a handler hung, and which were still there once every job had ended.
    survivors: list[int] = field(default_factory=list)

    @property
    def is_wide(self) -> bool:
        return bool(self.timetables)

    @cached_property
    def lives(self) -> dict[int, list[Life]]:
        return lives_of(self.jobs, self.history)

    def actions_on(self, kind: str, target: int | str) -> list[Action]:
        return self._actions.get((kind, target), [])

    @cached_property
    def _actions(self) -> dict[tuple[str, int | str], list[Action]]:
        grouped = defaultdict(list)
        for action in self.actions:
            grouped[action.kind, action.target].append(action)
        return grouped
