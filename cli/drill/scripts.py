"""Which faults strike, and in what order."""

import random
import time
from collections.abc import Iterator

from tickwell.cli.drill import faults
from tickwell.cli.drill.faults import Fault

# A fault, and how many seconds it lasts if it is an outage.
Script = Iterator[tuple[Fault, float]]

# How often each fault strikes in a round. Starting a process costs far more than any other repair.
ROUND: dict[Fault, int] = {
    faults.cut_connection: 36,
    faults.stall_worker: 30,
    faults.stall_scheduler: 26,
    faults.lock_running_jobs: 14,
    faults.lock_jobs: 8,
    faults.freeze_pooler: 8,
    faults.kill_pooler: 5,
    faults.freeze_database: 4,
    faults.freeze_leader: 3,
    faults.cut_connections: 3,
    faults.kill_leader: 2,
    faults.kill_worker: 2,
    faults.stop_leader: 1,
    faults.stop_worker: 1,
    faults.freeze_worker: 1,
    faults.clog_worker: 1,
    faults.kill_database: 1,
    faults.restart_database: 1,
    faults.kill_schedulers: 1,
    faults.kill_nodes: 1,
}
_MEAN_PAUSE = 0.45


def failover_script(kills: int) -> Script:
    on_leader = [*[faults.kill_leader] * kills, faults.stop_leader, faults.freeze_leader]
    for fault in (*on_leader, faults.kill_worker, faults.freeze_worker):
        yield fault, 0


def random_script(seed: int, duration: float, *, pooled: bool) -> Script:
    """Shuffled rounds, at their own pace: a fault does not wait for the last to be repaired."""
    chance = random.Random(seed)
    deadline = time.monotonic() + duration
    deck = [
        fault for fault, times in ROUND.items() if pooled or fault not in faults.POOLER_FAULTS for _ in range(times)
    ]
    while True:
        for fault in chance.sample(deck, len(deck)):
            # Most are brief, or the cluster would never get to work. The others may outlast a lease.
            is_long = ROUND[fault] == 1 or chance.random() < 0.12
            yield fault, chance.uniform(1, 4.5) if is_long else chance.uniform(0.05, 0.5)
            if time.monotonic() >= deadline:
                return
            time.sleep(chance.uniform(0, 2 * _MEAN_PAUSE))
