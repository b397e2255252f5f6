"""Each check of the drill can fail, and only for its own reason."""

from dataclasses import replace

import pytest

from tickwell.cli.drill.evidence import Evidence
from tickwell.cli.drill.faults import Strike
from tickwell.cli.drill.ledger import Entry
from tickwell.cli.drill.statements import StoredJob
from tickwell.cli.drill.verdict import judge

TICK = StoredJob(1, "cron:s", "done", 1, 1, "s", tick=100, created_at=90, finished_at=104, result=1)
DEPOSIT = StoredJob(2, "job:1", "done", 1, 1, None, tick=None, created_at=99, finished_at=101, result=1)
FUTURE = replace(TICK, status="pending", tick=110, finished_at=None)
DEPOSIT_RUN = [Entry("started", 100, 2, 1)]


def tick_run(at, job_id=1):
    return [Entry(step, at, job_id, 1, "s", 100) for step in ("started", "returned")]


SOUND = Evidence(
    schedules=["s"],
    ticks=range(100, 101),
    strikes=[],
    ledger=tick_run(100.004) + DEPOSIT_RUN,
    jobs=[TICK, DEPOSIT],
    accepted={"job:1": 30},
    deposits=[("job:1", 30)],
)
LATE = tick_run(103) + DEPOSIT_RUN


def during(fault):
    return [Strike(fault, 0, began=99.9, ended=103)]


def test_sound_evidence_passes_with_its_figures():
    report = judge(replace(SOUND, strikes=[replace(during("kill_leader")[0], takeover=0.25)]), None)
    assert report.passed
    assert report.ticks == {"expected": 1, "ran": 1, "missed": 0, "doubled": 0}
    assert report.lateness_ms["leader_kills"].median == 4
    assert report.takeover_ms["kill_leader"].max == 250


@pytest.mark.parametrize(
    ("guarantee", "words", "change"),
    [
        ("G1", "became jobs [1, 3]", {"ledger": SOUND.ledger + tick_run(100.1, job_id=3)}),
        ("G1", "[3, 4]", {"jobs": [*SOUND.jobs, replace(FUTURE, id=3), replace(FUTURE, id=4)]}),
        ("G2", "never ran", {"ticks": range(100, 102)}),
        ("G3", "early", {"ledger": tick_run(99.9) + DEPOSIT_RUN}),
        ("G3", "late", {"ledger": LATE, "strikes": during("kill_leader")}),
        ("G3", "not expanded", {"jobs": [replace(TICK, created_at=100.001), DEPOSIT]}),
        ("G4", "is gone", {"jobs": [TICK]}),
        ("G4", "done after 0 runs", {"ledger": tick_run(100.004)}),
        ("G4", "is dead", {"jobs": [TICK, replace(DEPOSIT, status="dead")]}),
        ("G4", "still running", {"jobs": [TICK, replace(DEPOSIT, status="running", finished_at=None)]}),
        ("G5", "2 times on 1 claims", {"ledger": SOUND.ledger + DEPOSIT_RUN}),
        ("G5", "holds the result 1", {"jobs": [TICK, replace(DEPOSIT, attempts=2, claims=2)]}),
        ("G5", "done before", {"jobs": [replace(TICK, finished_at=100.001), DEPOSIT]}),
        ("G6", "2 times", {"deposits": SOUND.deposits * 2}),
        ("G6", "0 times", {"deposits": []}),
    ],
)
def test_a_flaw_breaks_its_guarantee(guarantee, words, change):
    report = judge(replace(SOUND, **change), None)
    (broken,) = [each for each in report.guarantees if each.violations]
    assert (report.passed, broken.name) == (False, guarantee)
    assert words in broken.examples[0]


def test_a_database_outage_excuses_a_late_tick():
    assert judge(replace(SOUND, ledger=LATE, strikes=during("kill_database")), None).passed


def test_a_later_tick_that_runs_while_the_evidence_is_read_breaks_nothing():
    unclaimed = replace(FUTURE, id=3, attempts=0, claims=0)
    ledger = [*SOUND.ledger, Entry("started", 110.004, 3, 1, "s", 110)]
    assert judge(replace(SOUND, jobs=[*SOUND.jobs, unclaimed], ledger=ledger), None).passed


def test_a_stall_fails_the_drill():
    assert not judge(replace(SOUND, stall="Waited in vain."), None).passed
