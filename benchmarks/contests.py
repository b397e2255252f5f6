"""One run of one contestant, on a fresh database. Each returns its figures by name."""

import statistics
import time

from benchmarks.lab import delays_from

_BURST = 1000
_ADD_SCHEDULES = (
    "insert into tickwell.schedules (name, job_type, cron) select 's' || n, 'tick', %s from generate_series(1, %s) as n"
)


def set_up(lab, contestant):
    if contestant.needs_redis:
        lab.redis()
    elif contestant.version is None:
        lab.run(contestant.program)


def _start(lab, contestant, task):
    if contestant.version is not None:
        return lab.worker(*([] if "BENCH_DEFAULTS" in lab.env else ["--concurrency", "1000"]), task=task)
    return lab.start(contestant.program, task)


def drain(lab, contestant, most=None):
    """Enqueue 1,000 a commit, then drain: from the first handler's start until the database shows all done."""
    count = min(contestant.drain_jobs, most or contestant.drain_jobs)
    bulk = float(lab.run(contestant.program, f"enqueue {count} 1000"))
    lab.db.execute("analyze")
    first_start = max(delays_from(_start(lab, contestant, f"work {count}"))[:2])  # Most jobs are due at time 0.
    lab.wait_for(contestant.all_done, every=0.01)
    return {"drain": count / (time.time() - first_start), "bulk": bulk}


def drain_by_default(lab, contestant):
    """The same with no tuning at all, except that nobody logs a line for each job."""
    lab.env["BENCH_DEFAULTS"] = "1"
    return {"default drain": drain(lab, contestant, min(contestant.drain_jobs // 2, 15_000))["drain"]}


def single(lab, contestant):
    return {"single": float(lab.run(contestant.program, "enqueue 1000 1"))}


def latency(lab, contestant):
    """From just before the call to the handler's start in another process, after ten jobs to warm up."""
    worker = _start(lab, contestant, "work 210")
    time.sleep(2 if contestant.version else 3)
    lab.run(contestant.program, "trickle 210")
    delays = sorted(delays_from(worker)[10:])
    worker.kill()
    return {"latency p50": 1000 * statistics.median(delays), "latency p99": 1000 * delays[197]}


def latency_among_types(lab, contestant):
    """The same for a worker that has 200 job types."""
    lab.env["BENCH_TYPES"] = "200"
    return {"latency p50, 200 types": latency(lab, contestant)["latency p50"]}


def ticks(lab, contestant):
    """The handler's start minus the tick, for 15 ticks after three to warm up."""
    if not contestant.has_seconds:
        return {}
    worker = _start(lab, contestant, "ticks 18")
    if contestant.version:
        lab.scheduler()
        lab.db.execute(_ADD_SCHEDULES, ("* * * * * *", 1))
    delays = delays_from(worker)[3:]
    return {"lateness p50": 1000 * statistics.median(delays), "lateness worst": 1000 * max(delays)}


def ticks_under_kills(lab, contestant):
    """The same, while the leader gets kill -9 every two seconds and a new scheduler starts in its place."""
    if contestant.version is None:
        return {}
    worker = _start(lab, contestant, "ticks 23")
    schedulers = {process.pid: process for process in (lab.scheduler() for _ in range(3))}
    lab.wait_for_nodes(4)
    lab.db.execute(_ADD_SCHEDULES, ("* * * * * *", 1))
    time.sleep(3)
    for _ in range(10):
        schedulers.pop(int(lab.value("select split_part(node_id, ':', 2) from tickwell.scheduler_leader"))).kill()
        replacement = lab.scheduler()
        schedulers[replacement.pid] = replacement
        time.sleep(1.93)
    return {"lateness p50, leaders killed": 1000 * statistics.median(delays_from(worker)[3:])}


def burst(lab, contestant):
    """When the last of 1,000 schedules with the same tick starts."""
    instant = int(time.time()) + (6 if contestant.version else 20)
    if not contestant.has_seconds:
        instant = (int(time.time()) + 5) // 60 * 60 + 60
    worker = _start(lab, contestant, f"burst {_BURST} {instant}")
    if contestant.version:
        lab.scheduler()
        lab.db.execute(_ADD_SCHEDULES, (time.strftime("%S %M %H * * *", time.gmtime(instant)), _BURST))
    return {"burst": 1000 * max(delays_from(worker))}


CONTESTS = {
    contest.__name__: contest
    for contest in (drain, drain_by_default, single, latency, latency_among_types, ticks, ticks_under_kills, burst)
}
