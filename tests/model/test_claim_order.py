"""The order of claims, by example. The model also checks every step of these."""

import pytest

from tests.model.world import new_world


@pytest.fixture
def world(today):
    with new_world(today) as world:
        yield world
        world.drain()


def running(world, field="job_type"):
    return sorted(getattr(row, field) for row in world.rows().values() if row.status == "running")


def one_by_one(world, field, times):
    order = []
    for _ in range(times):
        world.turn_over(times=1)
        order += running(world, field)
    return order


def test_ticks_go_before_a_backlog_and_take_half_of_the_slots(world):
    world.enqueue("fragile", orgs=[None] * 6)
    world.create()
    world.wait(40)
    world.start_worker(slots=4)
    world.claim()
    assert running(world) == ["fragile", "fragile", "plain", "plain"]


def test_a_reserved_slot_waits_for_a_tick(world):
    world.enqueue("fragile", orgs=[None] * 6, priority="high")
    world.create()
    world.start_worker(slots=3, reserve=1)
    world.claim()
    assert running(world) == ["fragile", "fragile"]
    world.wait(10)
    assert running(world) == ["fragile", "fragile", "plain"]


def test_lanes_take_turns(world):
    for job_type in ("plain", "limited", "keyed"):
        world.do("enqueue", job_type=job_type, orgs=["a"] * 4)
    world.start_worker(slots=1)
    assert one_by_one(world, "job_type", 9) == ["plain", "limited", "keyed"] * 3


@pytest.mark.parametrize("job_type", ["fair", "fair_keyed"])
@pytest.mark.parametrize("delay", [0, 5])
def test_owners_take_turns(world, job_type, delay):
    world.enqueue(job_type, orgs="aaaaabbbc", delay=delay)
    world.start_worker(slots=1)
    world.outage(6)
    assert "".join(one_by_one(world, "org", 9)) == "abcababaa"


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(("job_type", "most"), [("limited", 2), ("keyed", 1), ("fair_keyed", 2)])
def test_a_limit_holds_over_all_the_lanes_of_one_claim(world, job_type, most, released):
    for queue in ("default", "bulk"):
        world.enqueue(job_type, orgs="aaa", queue=queue)
    world.start_worker(slots=8, released=released)
    world.claim()
    assert running(world) == [job_type] * most


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("away", ["paused", "not served"])
def test_a_held_job_does_not_wait_behind_those_of_a_queue_that_stands_still(world, away, released):
    world.enqueue("keyed", orgs="a" * 9, queue="bulk")
    world.do("enqueue", job_type="keyed", orgs="a")
    world.start_worker(released=released)
    world.pause_queue()
    world.claim()
    world.pause_queue(paused=False)
    world.claim()
    world.finish()
    if away == "paused":
        world.pause_queue("bulk")
    else:
        world.start_worker(queues=["default"], released=released)
    world.claim(-1)
    assert running(world, "queue") == ["default"]


def test_a_debounced_call_during_the_run_makes_one_job_that_starts_after_it(world):
    world.start_worker()
    for _ in range(4):
        world.enqueue(key="k", debounce=15, max_wait=25)
        world.wait(10)
    world.enqueue(key="k", debounce=2)
    world.wait(10)
    assert [row.status for row in world.rows().values()] == ["running", "pending"]
    world.turn_over(times=1)
    assert [row.status for row in world.rows().values()] == ["done", "running"]


def test_a_job_expires_while_a_limit_holds_it_back_and_not_once_it_has_begun(world):
    world.start_worker()
    world.enqueue("keyed", orgs="aa", expires=5)
    world.claim()
    world.wait(10, verdict="retry")
    world.wait(10)
    assert [(row.status, row.runs) for row in world.rows().values()] == [("running", 2), ("skipped", 0)]
