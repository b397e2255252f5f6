"""The right value where two rules of schedules meet. The model also checks every step of these."""

from collections import Counter

import pytest

from tests.model.world import new_world

POLICIES = ["skip", "queue", "replace"]


@pytest.fixture
def world(today):
    with new_world(today) as world:
        world.start_worker()
        yield world
        world.drain()


def fates(world, since=-1e9, schedule="s0"):
    """What has become of each tick that has come."""
    rows = [row for row in world.rows().values() if row.schedule == schedule and since <= row.tick <= world.clock.now]
    return {row.tick: row.code if row.status in ("skipped", "cancelled") else row.status for row in rows}


def running(world):
    return sorted(row.tick for row in world.rows().values() if row.status == "running")


def order_of_runs(world):
    """Run what is due, one tick after the other."""
    order = []
    world.claim()
    while ticks := running(world):
        assert len(ticks) == 1
        order += ticks
        world.do("finish")
        world.do("claim")
    return order


@pytest.mark.parametrize("ending", ["lead", "delete"])
@pytest.mark.parametrize(("since", "until"), [(10, 20), (500, 510)])
def test_a_long_gap_is_recorded_though_some_of_it_was_backfilled(world, ending, since, until):
    world.create(catch_up="none", grace=5)
    world.outage(1208)
    world.backfill(since=since, until=until)
    world.do(ending)
    world.lead()
    assert [(row.tick, row.last_tick, row.count) for row in world.rows().values() if row.count] == [(10, 1200, 118)]


@pytest.mark.parametrize("overlap", ["allow", *POLICIES])
@pytest.mark.parametrize(("catch_up", "fate"), [("none", "MISSED"), ("latest", "running"), ("all", "running")])
def test_a_tick_that_a_rate_limit_puts_back_keeps_its_deadline(world, overlap, catch_up, fate):
    world.create(period=30, catch_up=catch_up, overlap=overlap, grace=5)
    world.wait(30)
    world.finish(verdict="unstarted", delay=7)
    world.wait(10)
    assert fates(world) == {30: fate}


def test_a_tick_that_has_begun_is_never_missed(world):
    world.create(period=30, catch_up="none", grace=5)
    world.wait(30)
    world.finish(verdict="release", delay=7)
    world.wait(10)
    assert fates(world) == {30: "running"}


def test_latest_runs_one_missed_tick_though_an_older_one_was_with_a_rate_limit(world):
    world.create(grace=5)
    world.lead()
    world.outage(16)
    world.claim()
    world.pause_queue()
    world.wait(10)
    world.finish(verdict="unstarted")
    world.pause_queue(paused=False)
    world.do("claim")
    assert fates(world) == {10: "MISSED", 20: "running"}


@pytest.mark.parametrize("overlap", POLICIES)
def test_backfilled_and_triggered_ticks_wait_their_turn_and_cost_no_live_tick(world, overlap):
    world.create(overlap=overlap)
    world.backfill(since=-20, until=0)
    world.claim()
    world.trigger()
    triggered = world.clock.now
    world.wait(10)
    assert order_of_runs(world) == [-20, triggered, 10, -10, 0]


@pytest.mark.parametrize("overlap", POLICIES)
@pytest.mark.parametrize(("catch_up", "runs"), [("all", [10, 20, 30, 40]), ("latest", [30, 40]), ("none", [40])])
def test_the_current_tick_runs_after_those_that_are_caught_up(world, overlap, catch_up, runs):
    world.create(catch_up=catch_up, overlap=overlap, grace=5)
    world.outage(41)
    world.lead(paced=False)
    assert order_of_runs(world) == runs


@pytest.mark.parametrize(("overlap", "runs"), [("skip", [10, 20, 30]), ("queue", [10, 20, 30]), ("replace", [30])])
def test_ticks_that_a_scheduler_stores_late_within_their_grace(world, overlap, runs):
    world.create(overlap=overlap)
    world.outage(31)
    world.lead()
    assert order_of_runs(world) == runs


@pytest.mark.parametrize("overlap", POLICIES)
def test_retried_ticks_follow_the_overlap_that_the_schedule_has_now(world, overlap):
    world.create()
    world.wait(30, verdict="dead")
    world.finish(verdict="dead")
    world.edit(overlap=overlap)
    for _ in range(3):
        world.do("retry")
    assert order_of_runs(world) == [10, 20, 30]


def test_ticks_that_were_retried_under_allow_run_one_at_a_time_after_it(world):
    world.create()
    world.wait(30, verdict="dead")
    world.finish(verdict="dead")
    for _ in range(3):
        world.do("retry")
    world.edit(overlap="queue")
    assert order_of_runs(world) == [10, 20, 30]


def test_ticks_that_never_began_under_allow_run_one_at_a_time_after_it(world):
    world.create()
    world.wait(30)
    for _ in range(3):
        world.finish(verdict="unstarted")
    world.edit(overlap="queue")
    assert order_of_runs(world) == [10, 20, 30]


def test_a_turn_from_before_a_spell_of_allow_does_not_count(world):
    world.create(overlap="queue")
    world.pause_queue()
    world.wait(10)
    world.edit(overlap="allow")
    world.edit(queue="bulk")
    world.wait(10)
    world.edit(overlap="queue")
    world.pause_queue(paused=False)
    world.do("claim")
    assert running(world) == [20]


@pytest.mark.parametrize("overlap", ["allow", *POLICIES])
def test_latest_waits_for_a_scheduler_to_name_the_newest_missed_tick(world, overlap):
    world.create(grace=5, overlap=overlap)
    world.lead()
    world.outage(57)
    world.claim()
    assert running(world) == []
    world.lead()
    world.claim()
    assert fates(world) == {10: "MISSED", 20: "MISSED", 30: "MISSED", 40: "MISSED", 50: "running"}


@pytest.mark.parametrize("overlap", POLICIES)
@pytest.mark.parametrize("away", ["queue", "workers"])
def test_the_newest_missed_tick_runs_and_not_the_oldest(world, overlap, away):
    world.create(grace=5, overlap=overlap)
    world.pause_queue(paused=away == "queue")
    world.wait(37, claims=away == "queue")
    world.pause_queue(paused=False)
    world.claim()
    assert fates(world) == {10: "MISSED", 20: "MISSED", 30: "running"}


@pytest.mark.parametrize("overlap", ["allow", "queue"])
def test_jitter_longer_than_the_period_loses_no_tick(world, overlap):
    world.create(jitter=45, grace=25, catch_up="none", overlap=overlap)
    for _ in range(15):
        world.wait(10)
        world.turn_over(times=4)
    assert [fates(world)[tick] for tick in range(10, 101, 10)] == ["done"] * 10


@pytest.mark.parametrize("overlap", ["skip", "replace"])
def test_jitter_longer_than_the_period_starts_no_two_ticks_at_once(world, overlap):
    world.create(jitter=45, overlap=overlap)
    for _ in range(15):
        world.wait(10)
        assert len(running(world)) <= 1
    assert {"skip": "OVERLAP", "replace": "REPLACED"}[overlap] in fates(world).values()


def test_a_single_pass_catches_up_whole_and_a_standing_leader_by_twenty(world):
    world.create(catch_up="all", grace=5)
    world.outage(508)
    world.lead()
    assert Counter(fates(world).values()) == {"pending": 20}
    world.outage(2)
    world.lead(paced=False)
    assert Counter(fates(world).values()) == {"pending": 51}


@pytest.mark.parametrize(("force", "again"), [(False, 0), (True, 3)])
def test_a_backfill_repeats_pruned_ticks_only_by_force(world, force, again):
    world.create(period=30)
    world.backfill(since=-90, until=-30)
    world.turn_over(times=4)
    world.wait(40, verdict="done")
    world.prune()
    assert fates(world).keys() == {30}
    world.backfill(since=-120, until=-30, force=force)
    assert len([tick for tick in fates(world) if -90 <= tick < 0]) == again
    assert fates(world)[-120] == "pending"


def test_an_edit_keeps_a_coming_tick_that_an_operator_has_retried(world):
    world.create()
    world.lead()
    world.retry(ended=False)
    world.edit(paused=True)
    world.do("claim")
    assert running(world) == [10]
