"""Each rule of the wide drill can fail, for its own reason alone, and allows what the manual allows."""

from dataclasses import replace
from itertools import count

import pytest

from tickwell.cli.drill.evidence import Evidence
from tickwell.cli.drill.faults import Strike
from tickwell.cli.drill.history import Change
from tickwell.cli.drill.ledger import Entry
from tickwell.cli.drill.operators import Action
from tickwell.cli.drill.plan import Timetable
from tickwell.cli.drill.statements import StoredJob
from tickwell.cli.drill.verdict import judge

ENDINGS = ("done", "dead", "cancelled", "skipped")
NUMBERS = count(1000)


def job(story, *, id=None, due=100, kind=None, born=90, worker="w", hangs=False, **columns):
    """From a story such as "running 100, failed:TIMEOUT 101" to the job's row, history and ledger."""
    id = id or next(NUMBERS)
    history, ledger, attempts = [Change(id, born, "pending", None, due, born, None, kind)], [], 0
    for step in filter(None, story.split(", ")):
        status, _, code = step.split()[0].partition(":")
        at = float(step.split()[1])
        due = at if status == "pending" else due
        history.append(Change(id, at, status, code or None, due, at, worker))
        attempts += status == "running"
        steps = {"running": ["started", "hung"] if hangs and attempts == 1 else ["started"], "done": ["returned"]}
        ledger += [Entry(each, at, id, attempts, columns.get("schedule")) for each in steps.get(status, ())]
    last = history[-1]
    finished_at, result = last.at if last.status in ENDINGS else None, attempts if last.status == "done" else None
    row = StoredJob(id, None, last.status, attempts, attempts, None, None, born, finished_at, result)
    return replace(row, **columns), history, ledger


def tick(at, story, **options):
    return job(story, schedule="s", tick=at, **{"due": at, **options})


def ran(at, start=None, end=None, **options):
    start = start or at
    return tick(at, f"running {start}, done {end or start + 0.1}", **options)


def act(kind, target, at, answer=True, detail=None):
    return Action(kind, target, at - 0.01, at + 0.01, answer, detail)


def edit(at, **fields):
    return act("edit", "s", at, None, fields)


def case(*parts, catch_up="latest", overlap="allow", until=None, **fields):
    """The schedule "s" ticks every two seconds from 100 on."""
    jobs = [part for part in parts if type(part) is tuple]
    if not any(row.schedule for row, _, _ in jobs):
        jobs.append(ran(100))
    until = until or int(max(row.tick or 0 for row, _, _ in jobs))
    return Evidence(
        schedules=[],
        ticks=range(100, until + 1),
        strikes=[part for part in parts if isinstance(part, Strike)],
        ledger=[entry for _, _, ledger in jobs for entry in ledger] + [p for p in parts if isinstance(p, Entry)],
        jobs=[row for row, _, _ in jobs],
        timetables=[Timetable("s", catch_up, overlap)],
        history=sorted((change for _, history, _ in jobs for change in history), key=lambda change: change.at),
        actions=[part for part in parts if isinstance(part, Action)],
        **{"accepted": {}, "deposits": [], **fields},
    )


def limited(org, customer, story="running 100, done 101"):
    return job(story, job_type="limited", org=org, payload={"customer": customer})


def ranked(priority, at, worker="w"):
    return job(f"running {at}, done 109", queue="by-priority-1", priority=priority, worker=worker, born=100)


def owned(*orgs):
    return [job(f"running {100 + at}, done 109", queue="by-owner-1", org=org) for at, org in enumerate(orgs)]


MISSED = tick(100, "skipped:MISSED 105.5")
SKIPPED = tick(102, "skipped:OVERLAP 102.1")
REPLACED = tick(100, "running 100, cancelled:REPLACED 102.1")
CANCELLED = job("cancelled:CANCELLED 101", id=7, key="k")
BACKFILLED = ran(100, 111, kind="backfill", born=110, due=110)
RUN_OF_MISSED = tick(100, "skipped:MISSED 120", result={"to": "1970-01-01T00:01:44Z"})

FLAWS = [
    ("G1", "became jobs", case(ran(100), ran(100, 101))),
    ("G1", "became jobs", case(ran(100), BACKFILLED)),
    ("G1", "became jobs", case(MISSED, ran(100, 111, kind="catch-up", born=110, due=110), catch_up="none")),
    ("G2", "at 2 s neither ran", case(ran(100), ran(104))),
    ("G2", "at 6 s neither ran", case(RUN_OF_MISSED, catch_up="none", until=106)),
    ("G3", "0.500 s early", case(ran(100, due=100.5))),
    ("G4", "is dead", case(job("running 100, dead 101", max_attempts=2))),
    ("G4", "is skipped", case(job("skipped:MISSED 105"))),
    ("G4", "still pending", case(tick(100, ""))),
    ("G6", "5 1 times", case(CANCELLED, act("cancel", 7, 101), accepted={"k": 5}, deposits=[("k", 5)])),
    ("R1", "within its grace", case(tick(100, "skipped:MISSED 102"), catch_up="none")),
    ("R1", "has no grace", case(tick(100, "skipped:MISSED 105", kind="backfill"), catch_up="none")),
    ("R1", "had begun", case(tick(100, "running 100, failed 101, skipped:MISSED 105"), catch_up="none")),
    ("R1", "catch_up is all", case(MISSED, catch_up="all")),
    ("R1", "the newest missed", case(MISSED, ran(102))),
    ("R1", "catch_up is none", case(ran(100, 103.5), catch_up="none")),
    ("R1", "catch_up is none", case(ran(100, 103.5), edit(99, catch_up="none"), edit(104, catch_up="all"))),
    ("R1", "was missed too", case(ran(100, 106), ran(102, 107))),
    ("R2", "was under way", case(ran(100, end=103), ran(102), overlap="queue")),
    (
        "R2",
        "was under way",
        case(tick(100, "running 100, failed 101, running 103, done 104"), ran(102), overlap="queue"),
    ),
    ("R2", "was under way", case(ran(100, end=103), edit(101, overlap="queue"), ran(102))),
    ("R2", "an earlier tick", case(ran(100, 102.5), ran(102), overlap="queue")),
    ("R2", "overlap is skip", case(ran(100, end=102.5), ran(102, 102.6), overlap="skip")),
    ("R2", "under overlap skip", case(ran(100, end=103), SKIPPED, overlap="queue")),
    ("R2", "no other live tick", case(ran(100), SKIPPED, overlap="skip")),
    ("R2", "no other live tick", case(ran(100, end=103, kind="backfill"), SKIPPED, overlap="skip")),
    ("R2", "under overlap replace", case(REPLACED, ran(102, 102.2), overlap="queue")),
    ("R2", "no later live tick", case(REPLACED, ran(102, 102.2, kind="manual"), overlap="replace", until=101)),
    ("R2", "half a minute", case(ran(100, id=7), Entry("outlasted", 100, 7, 1, "s"), overlap="replace")),
    ("R2", "with the code ODD", case(tick(100, "skipped:ODD 101"))),
    ("R3", "4 of limited run at once", case(*(limited(org, customer) for customer, org in enumerate("aabb")))),
    ("R3", "for org a", case(*(limited("a", customer) for customer in range(3)))),
    ("R3", "for customer 1", case(limited("a", 1), limited("b", 1))),
    ("R4", "(low) before", case(ranked("low", 101), ranked("normal", 102))),
    ("R5", "gave a 3 turns", case(*owned(*"aaab"))),
    ("R6", "never killed", case(survivors=[12])),
    ("R6", "which hung", case(job("running 100, done 101", hangs=True))),
    ("R6", "timed out after 0.100", case(job("running 100, failed:TIMEOUT 100.1, running 101, done 102"))),
    ("R7", "nobody had asked", case(tick(100, "cancelled:CANCELLED 101"))),
    ("R7", "after it had been cancelled", case(job("running 102, done 103", id=7), act("cancel", 7, 101))),
    ("R7", "after it was dead", case(job("running 100, dead 101, pending 102, running 103, done 104"))),
    (
        "R7",
        "after it was done",
        case(job("running 100, done 101, pending 102, running 103, done 104", id=7), act("retry", 7, 102)),
    ),
    ("R7", "did not run again", case(job("running 100, dead 101", id=7, max_attempts=1), act("retry", 7, 102))),
    ("R7", "default was paused", case(act("pause", "default", 99), act("resume", "default", 101))),
    ("R7", "schedule was paused", case(edit(99, paused=True))),
    ("R7", "that nobody made", case(tick(100, "skipped:SCHEDULE_CHANGED 101"))),
    ("R7", "was triggered", case(act("trigger", "s", 100, answer=7))),
    ("R7", "left it out", case(MISSED, act("backfill", "s", 110, 0, [100]), catch_up="none")),
]

ALLOWED = {
    "a backfill of a missed tick": case(MISSED, BACKFILLED, act("backfill", "s", 110, 1, [100]), catch_up="none"),
    "one record for a run of ticks": case(RUN_OF_MISSED, catch_up="none", until=104),
    "no tick in a pause": case(ran(100), edit(101, paused=True), edit(103, paused=False), ran(104)),
    "the newest missed tick alone": case(MISSED, ran(102, 106)),
    "every missed tick": case(ran(100, 106), ran(102, 107), catch_up="all", overlap="queue"),
    "either policy during an edit": case(ran(100, end=103), edit(102, overlap="queue"), ran(102)),
    "a skip": case(ran(100, end=103), SKIPPED, overlap="skip"),
    "a wait for a backfill": case(ran(100, end=102.5, kind="backfill"), ran(102, 102.6), overlap="skip"),
    "a replacement": case(REPLACED, ran(102, 102.2), overlap="replace"),
    "a key that passes on": case(limited("a", 1), limited("a", 1, "running 101, done 102")),
    "a job in another's claim": case(ranked("low", 101), ranked("high", 102, worker="other")),
    "a claim that was cut": case(ranked("low", 101), ranked("high", 102), Strike("cut_connections", 0, began=101)),
    "turns": case(*owned(*"abaaa")),
    "a timeout": case(job("running 100, failed:TIMEOUT 100.3, running 101, done 102", hangs=True)),
    "no deposit of a cancelled job": case(CANCELLED, act("cancel", 7, 101), accepted={"k": 5}),
    "a retry": case(job("running 100, dead 101, pending 102, running 103, done 104", id=7), act("retry", 7, 102)),
    "a start after a pause": case(act("pause", "default", 98), act("resume", "default", 99)),
}


def broken(evidence):
    report = judge(evidence, 1)
    found = {each.name: each.examples for each in report.guarantees + report.rules if each.violations}
    assert report.passed == (not found)
    return found


@pytest.mark.parametrize(("rule", "words", "evidence"), FLAWS, ids=[f"{rule} {words}" for rule, words, _ in FLAWS])
def test_a_flaw_breaks_its_rule(rule, words, evidence):
    found = broken(evidence)
    assert [*found] == [rule], found
    assert words in found[rule][0]


@pytest.mark.parametrize("name", ALLOWED)
def test_what_the_manual_allows_breaks_nothing(name):
    assert broken(ALLOWED[name]) == {}


def test_the_report_counts_what_the_rules_had_to_judge():
    exercised = judge(case(MISSED, ran(102, 106), limited("a", 1), edit(99, priority="high")), 1).exercised
    assert {name: n for name, n in exercised["policy_ticks"].items() if n} == {"missed": 1, "caught_up": 1}
    assert (exercised["attempts"]["filled_a_limit"], exercised["actions"]) == (1, {"edit": 1})
