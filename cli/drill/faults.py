"""What the drill does to the cluster. Each fault returns once it has been undone."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from tickwell.cli.drill.load import Work
from tickwell.cli.drill.stage import Stage
from tickwell.cli.local_node import LocalNode


@dataclass
class Strike:
    """One fault, as it went."""

    fault: str
    # How long an outage lasts, for the faults that are one.
    seconds: float
    began: float = field(default_factory=time.time)
    ended: float = 0
    target: str | None = None
    takeover: float | None = None
    # The jobs that a struck worker was running.
    job_ids: list[int] = field(default_factory=list)

    def hit(self, node: LocalNode) -> None:
        self.target, self.began = node.name, time.time()


Fault = Callable[[Stage, Strike], None]


def kill_leader(stage: Stage, strike: Strike) -> None:
    _end_leader(stage, strike, signal.SIGKILL)


def stop_leader(stage: Stage, strike: Strike) -> None:
    _end_leader(stage, strike, signal.SIGTERM)


def freeze_leader(stage: Stage, strike: Strike) -> None:
    """Freeze it at the worst instant: it has read what is due, and on waking will store what its heir has stored."""
    with stage.database.schedules_locked():
        stage.wait("the leader to look for due schedules", stage.database.expansion_is_waiting)
        leader, node_id = stage.leader()
        strike.hit(leader)
        leader.send(signal.SIGSTOP)
    with _frozen(leader):
        _await_takeover(stage, strike, leader, node_id)
        time.sleep(0.3)


def kill_schedulers(stage: Stage, strike: Strike) -> None:
    _kill_for(stage, stage.schedulers, strike.seconds)


def kill_worker(stage: Stage, strike: Strike) -> None:
    _end(stage, _busy_worker(stage, strike), signal.SIGKILL)


def stop_worker(stage: Stage, strike: Strike) -> None:
    # Longer than the grace, so that the jobs are handed back.
    _end(stage, _busy_worker(stage, strike, seconds=1.5), signal.SIGTERM)


def freeze_worker(stage: Stage, strike: Strike) -> None:
    """Freeze it until peers have finished its jobs, so that it wakes with stale outcomes to write."""
    with _frozen(_busy_worker(stage, strike)):
        stage.wait("a frozen worker's jobs to be finished", lambda: not stage.database.holders(strike.job_ids))
        time.sleep(0.1)


def kill_nodes(stage: Stage, strike: Strike) -> None:
    _kill_for(stage, stage.nodes, strike.seconds)


def kill_database(stage: Stage, strike: Strike) -> None:
    stage.postgres.kill()
    time.sleep(strike.seconds)
    stage.postgres.start()


def restart_database(stage: Stage, _strike: Strike) -> None:
    stage.postgres.restart()


def freeze_database(stage: Stage, strike: Strike) -> None:
    with stage.postgres.frozen():
        time.sleep(strike.seconds)


def cut_connections(stage: Stage, _strike: Strike) -> None:
    stage.database.cut_connections()


SCHEDULER_FAULTS: list[Fault] = [kill_leader, stop_leader, freeze_leader, kill_schedulers]
WORKER_FAULTS: list[Fault] = [kill_worker, stop_worker, freeze_worker, kill_nodes]
DATABASE_FAULTS: list[Fault] = [kill_database, restart_database, freeze_database, cut_connections]


def _end_leader(stage: Stage, strike: Strike, number: signal.Signals) -> None:
    # Just before a tick, so that the tick falls where there is no leader.
    time.sleep((0.95 - time.time()) % 1)
    leader, node_id = stage.leader()
    strike.hit(leader)
    _end(stage, leader, number)
    _await_takeover(stage, strike, leader, node_id)


def _await_takeover(stage: Stage, strike: Strike, leader: LocalNode, node_id: str) -> None:
    stage.leader(other_than=leader)
    # There is none if an earlier fault cost it the lease just before this one.
    if at := stage.database.takeover_from(node_id, strike.began):
        strike.takeover = at - strike.began


def _end(stage: Stage, node: LocalNode, number: signal.Signals) -> None:
    stage.struck.add(node)
    node.send(number)
    stage.wait(f"{node.name} to exit", lambda: node.status is not None)


def _kill_for(stage: Stage, nodes: list[LocalNode], seconds: float) -> None:
    stage.struck.update(nodes)
    for node in nodes:
        node.kill()
    time.sleep(seconds)


@contextmanager
def _frozen(node: LocalNode) -> Iterator[None]:
    node.send(signal.SIGSTOP)
    try:
        yield
    finally:
        node.send(signal.SIGCONT)


def _busy_worker(stage: Stage, strike: Strike, seconds: float = 0.6) -> LocalNode:
    """A worker that has just started both a plain job and one that will make a deposit."""

    def find() -> LocalNode | None:
        strike.job_ids = stage.load.enqueue([Work("work", seconds), Work("work", seconds, amount=100)])
        stage.wait("a worker to claim a job", lambda: None not in stage.database.holders(strike.job_ids))
        time.sleep(0.05)
        holders = stage.database.holders(strike.job_ids)
        return next((w for w in stage.workers if [w.is_known_as(h or "") for h in holders] == [True, True]), None)

    worker = stage.wait("one worker to run two jobs", find)
    strike.hit(worker)
    return worker
