"""What only pytest-django can run."""

import pytest

from bank import jobs, tasks
from bank.models import Entry
from tickwell import testing
from tickwell.integrations.django import app


@pytest.mark.parametrize("fixture", ["db", "transactional_db"])
def test_the_connection_stays_open(fixture, request):
    request.getfixturevalue(fixture)
    tasks.deposit.enqueue(1)
    tasks.deposit_async.enqueue(2)
    assert testing.run_due_jobs(app) == {"done": 2}
    assert sorted(Entry.objects.filter(note="deposit").values_list("amount", flat=True)) == [1, 2]


def test_an_unmarked_test_reaches_no_database():
    for call in (jobs.count.enqueue, app.client.jobs.count):
        with pytest.raises(RuntimeError, match="Database access not allowed"):
            call()
    with testing.record_enqueues() as enqueued:
        tasks.deposit.enqueue(1)
    assert [job.payload for job in enqueued] == [{"amount": 1}]


@pytest.mark.django_db
def test_the_rest_of_the_kit_sees_the_tests_transaction():
    with testing.inline():
        tasks.deposit.enqueue(1)
        tasks.deposit_async.enqueue(2)
    assert testing.call_handler(jobs.count) == testing.call_handler(jobs.count_async) == 2
