"""docs/limits.md, and the order of claims: priorities, then live ticks up to half of the slots, then turns."""

import math
from collections import Counter

from tests.model.manual import ticks
from tests.model.manual.state import require

# How often one lane or owner may be served while another waits. It is above 1, as one that has just come due is next.
_MOST_TURNS_AHEAD = 2


def fits_limits(model, job, running):
    job_type = model.job_types[job.job_type]
    running = [other for other in running if other.job_type == job.job_type]
    return len(running) < (job_type.concurrency or math.inf) and (
        sum(other.org == job.org for other in running) < (job_type.concurrency_per_org or math.inf)
    )


def is_offered(model, job, worker):
    served = job.queue not in model.paused_queues and (worker.queues is None or job.queue in worker.queues)
    return job.waiting and job.run_at <= model.now and served and (worker.takes_turns or not job.records)


def _choices(model, worker, above=math.inf):
    """Lists of jobs, of each of which one could surely start here now. Only a schedule's turn makes a list longer."""
    running = model.running()
    others_running = sum(not attempt.is_live_tick for attempt in worker.held)

    def could_start(job):
        return (
            job.rank < above
            and is_offered(model, job, worker)
            and fits_limits(model, job, running)
            and not job.follows
            and (job.live or not worker.reserve or others_running < worker.slots - worker.reserve)
            and (ticks.surely_survives_catch_up(job, model.now) if job.schedule else not job.missed)
        )

    choices = [[job] for job in model.unfinished() if not job.schedule or job.schedule.overlap == "allow"]
    for schedule in model.schedules.values():
        if schedule.overlap not in ("allow", None):
            choices.append(ticks.contenders(schedule, model.now))
    return [jobs for jobs in choices if jobs and all(map(could_start, jobs))]


def check_start(model, job, worker):
    require(is_offered(model, job, worker), "only a due job of an open queue starts", job)
    require(fits_limits(model, job, model.running()), "no limit is exceeded", job)
    require(not job.follows, "a debounced job starts after the run before it", job)
    if job.schedule:
        ticks.check_start(job, model.now)
    else:
        require(not job.missed or job.begun, "an expired job does not start", job)


def check_priority(model, job, worker):
    higher = _choices(model, worker, above=job.rank)
    require(not higher, "higher priorities go first", job, *higher)


def check_what_is_left(model, worker, started):
    choices = _choices(model, worker)
    require(len(worker.held) <= worker.slots, "no more jobs than slots", *worker.held)
    if choices:
        require(len(worker.held) == worker.slots, "G4: a free slot takes a job that can start", *choices[0])
    if not worker.takes_turns:
        return

    left = [jobs[0] for jobs in choices if len(jobs) == 1]
    ticks_running = sum(attempt.is_live_tick for attempt in worker.held)
    share = max(worker.slots // 2, worker.reserve, 1)
    require(len(worker.held) - ticks_running <= worker.slots - worker.reserve, "the reserve is for ticks", *worker.held)
    for job in started:
        for other in left:
            if other.rank == job.rank and other.live and not job.live:
                require(ticks_running >= share, "live ticks go first", job, other)
            elif other.rank == job.rank and job.live and not other.live:
                require(ticks_running <= share, "ticks leave half of the slots", job, other)
            elif _line(model, other) == _line(model, job) and not _may_be_held(model, job):
                require((job.run_at, job.id) < (other.run_at, other.id), "oldest first in a lane", job, other)

    _check_turns(model, worker, "lanes take turns", started, left, lambda job: ((job.rank, job.live), job.lane))
    fair = [[job for job in jobs if model.job_types[job.job_type].fair] for jobs in (started, left)]
    _check_turns(model, worker, "owners take turns", *fair, lambda job: (job.lane, job.org))


def _line(model, job):
    return job.lane, job.org if model.job_types[job.job_type].fair else None


def _may_be_held(model, job):
    """Jobs that a key has held back take turns by key, ahead of their lane."""
    return model.job_types[job.job_type].concurrency_per_org is not None


def _check_turns(model, worker, rule, started, left, party_of):
    """`party_of` gives the circle in which a job's party takes turns, and the party."""
    served = set(map(party_of, started))
    passed_over = set(map(party_of, left)) - served
    before = model.turns_ahead.get((worker.name, rule), {})
    ahead = Counter({pair: count for pair, count in before.items() if pair[1] in passed_over})
    ahead.update((one, other) for one in served for other in passed_over if one[0] == other[0])
    model.turns_ahead[worker.name, rule] = ahead
    require(max(ahead.values(), default=0) <= _MOST_TURNS_AHEAD, rule, ahead)
