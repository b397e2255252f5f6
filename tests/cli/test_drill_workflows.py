"""The drill's rule for workflows can fail, for each of its reasons."""

import pytest

from tickwell.cli.drill.evidence import Evidence
from tickwell.cli.drill.ledger import Entry
from tickwell.cli.drill.statements import StoredJob, StoredStep
from tickwell.cli.drill.workflow_rules import against_records


def findings(stepped=(1, 2), children=3, approvals=1, woke=101, gathered=103):
    def job(number, job_type, **payload):
        return StoredJob(number, None, "done", 1, 1, None, None, 99, 102, 1, job_type, payload=payload)

    jobs = [job(1, "flow"), *[job(2, "work", of=1)] * children, *[job(3, "approve", of=1)] * approvals]
    steps = [("prepare", 2, 99, 99), ("nap", 3, 100, woke), ("parts", 4, 101, gathered)]
    ledger = [Entry("stepped", 99, 1, run) for run in stepped]
    evidence = Evidence([], range(1), [], ledger, jobs, {}, [], steps=[StoredStep(1, *each) for each in steps])
    return list(against_records(evidence))


def test_a_step_may_run_until_it_is_recorded():
    assert findings() == []


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"stepped": (2, 3)}, "that run 2 had recorded"),
        ({"children": 6}, "added 6 children"),
        ({"approvals": 2}, "asked 2 times"),
        ({"woke": 100.1}, "slept for only"),
        ({"gathered": None}, "has not come through"),
        ({"gathered": 101.5}, "before its children had ended"),
    ],
)
def test_each_fault_is_found(fault, words):
    (finding,) = findings(**fault)
    assert words in finding
