"""The schedules, limits and queues of the drill. The cluster is set up from this, and judged by it."""

from dataclasses import dataclass
from itertools import product

CATCH_UPS = ("latest", "all", "none")
OVERLAPS = ("allow", "skip", "queue", "replace")

# Seconds. The grace is short, so that an ordinary fault makes ticks miss it.
PERIOD = 2
GRACE = 3
TIMEOUT = 0.3

# For each job type, the most that may run: in all (None), and for each value of a field.
LIMITS: dict[str, dict[str | None, int]] = {
    "limited": {None: 3, "org": 2, "customer": 1},
    "shared": {None: 2},
    "timed": {"org": 3},
}

TICK_QUEUE = "timed"
# Operators leave every other queue alone.
OPERATED_QUEUES = (TICK_QUEUE, "mail", "reports")

# A contest is a batch of jobs that come due together in a queue of their own, whose name begins with one of these.
PRIORITY_CONTEST, FAIR_CONTEST = "by-priority-", "by-owner-"


@dataclass(frozen=True)
class Timetable:
    """A schedule that ticks every `PERIOD` seconds, as it is created."""

    name: str
    catch_up: str
    overlap: str
    job_type: str = "timed"
    jitter: float = 0
    # Whether operators change its policies, and pause it.
    edited: bool = False


TIMETABLES = [
    *(Timetable(f"{catch_up}-{overlap}", catch_up, overlap) for catch_up, overlap in product(CATCH_UPS, OVERLAPS)),
    Timetable("edited-1", "latest", "allow", "timed_in_thread", edited=True),
    Timetable("edited-2", "all", "replace", "timed_in_thread", jitter=0.8, edited=True),
]

# How many children a workflow gathers, and the seconds that it sleeps.
CHILDREN = 3
NAP = 0.3
