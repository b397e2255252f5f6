"""Workflows: beside dbos, fanning out, and asleep. Whatever is compared takes turns, and medians are reported."""

import time
from pathlib import Path
from statistics import median, quantiles

from benchmarks import peers
from benchmarks.lab import delays_from, fresh_lab
from tickwell import Client, NewJob

_APP = "workflows_with_tickwell:app"
_ROUNDS = 3
_CHILDREN = 100_000
_SLEEPERS = 1_000_000
_SETTLED = """
    select not exists (select from tickwell.lanes('{five_steps,part}') where run_at <= now())
        and (select true from tickwell.job_queue where status = 'running' order by job_type limit 1) is null
"""
_SPAN = """
    select date_part('epoch', max(finished_at) - min(started_at)), count(*) from tickwell.job_queue
    where id between %s and %s and status = 'done'
"""
_PUT_TO_SLEEP = """
    with added as (
        insert into tickwell.job_queue (job_type, payload, runs, wait_reason, run_at)
        select 'part', '{"size": 0}', 1, 'Sleeping in grace.', now() + '1 day' + n * interval '1 s'
        from generate_series(1, %s) as n returning id, run_at
    )
    insert into tickwell.job_steps (job_id, name, kind, run, started_at, until)
    select id, 'grace', 'sleep', 1, now(), run_at from added
"""


def _steps_rate(lab, process, count, all_done):
    """From the first handler's start until the database shows all done."""
    first_start = min(delays_from(process))
    lab.wait_for(all_done, every=0.01)
    return count / (time.time() - first_start)


def _steps_with_tickwell(server, count=3000):
    with fresh_lab(server) as lab, Client(lab.dsn) as client:
        client.enqueue_many([NewJob("five_steps")] * count)
        rate = _steps_rate(lab, lab.worker("--concurrency", "16", task=f"work {count}", app=_APP), count, _SETTLED)
        assert lab.value("select count(*) from tickwell.job_steps") == 5 * count
        return rate


def _steps_with_dbos(server, count=300):
    (dbos,) = peers.contestants(["dbos"])
    program = [dbos.program[0], "workflows_with_dbos.py"]
    with fresh_lab(server, None) as lab:
        lab.run(program)
        lab.run(program, f"enqueue {count}")
        rate = _steps_rate(lab, lab.start(program, f"work {count}"), count, dbos.all_done)
        assert lab.value("select count(*) from dbos.operation_outputs") == 5 * count
        return rate


def steps(server):
    """Plain functions on 16 threads of one process."""
    rounds = [(_steps_with_tickwell(server), _steps_with_dbos(server)) for _ in range(_ROUNDS)]
    ours, theirs = map(median, zip(*rounds, strict=True))
    each = ", ".join(f"{one / other:.1f}" for one, other in rounds)
    yield f"Five steps: {ours:,.0f} workflows/s, {ours / theirs:.1f} times dbos's {theirs:,.0f} (by round: {each})"


def _start_worker(lab):
    worker = lab.worker("--concurrency", "1000", app=_APP)
    lab.wait_for_nodes(1)
    return worker


def _peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def _enqueue_and_drain(lab, count):
    """The seconds that each takes. The queue is paused meanwhile, so they do not overlap."""
    with Client(lab.dsn) as client:
        client.queues.pause("default")
        began = time.monotonic()
        jobs = client.enqueue_many(NewJob("part", {"n": n, "size": 0}) for n in range(count))
        enqueueing = time.monotonic() - began
        client.queues.resume("default")
    lab.wait_for(_SETTLED, every=0.25)
    draining, done = lab.db.execute(_SPAN, (jobs[0].id, jobs[-1].id)).fetchone()
    assert done == count
    return enqueueing, draining


def _plain(server):
    with fresh_lab(server) as lab:
        worker = _start_worker(lab)
        return *_enqueue_and_drain(lab, _CHILDREN), _peak_megabytes(worker)


def _gathered(server, size=0):
    """The seconds from the parent's enqueue to its end, those of its children's drain, and the worker's peak."""
    with fresh_lab(server) as lab, Client(lab.dsn) as client:
        worker = _start_worker(lab)
        parent = client.enqueue("whole", {"count": _CHILDREN, "size": size}).id
        assert client.wait(parent, 300) == _CHILDREN
        whole = lab.value("select date_part('epoch', finished_at - created_at) from tickwell.job_queue where id = 1")
        return whole, lab.db.execute(_SPAN, (parent + 1, parent + _CHILDREN)).fetchone()[0], _peak_megabytes(worker)


def gather(server):
    rounds = [(*_plain(server), *_gathered(server)) for _ in range(_ROUNDS)]
    enqueueing, draining, plain_peak, whole, children, peak = map(median, zip(*rounds, strict=True))
    yield f"Plain jobs: {enqueueing:.1f} s to enqueue {_CHILDREN:,}, and {draining:.1f} s to drain them"
    yield f"As children: {children:.1f} s to drain, {draining / children:.0%} of the plain rate"
    yield (
        f"The whole gather, with adding and collecting: {whole:.1f} s, {draining / whole:.0%} of the plain drain's "
        f"rate and {(enqueueing + draining) / whole:.0%} of that of enqueue and drain"
    )
    yield (
        f"The worker's peak: {plain_peak:.0f} MB for plain jobs, {peak:.0f} MB for the gather, and "
        f"{_gathered(server, 500)[2]:.0f} MB with {_CHILDREN * 500 / 2**20:.0f} MB of results"
    )


def sleepers(server, rounds=15, count=20_000):
    """Ordinary jobs: with no trigger for workflows, as they are, and in a lane that workflows sleep in."""
    with fresh_lab(server) as bare, fresh_lab(server, name="usual") as usual, fresh_lab(server, name="asleep") as full:
        bare.db.execute("drop trigger job_ended on tickwell.job_queue")
        full.db.execute(_PUT_TO_SLEEP, (_SLEEPERS,))
        labs = [bare, usual, full]
        for lab in labs:
            lab.db.execute("alter table tickwell.job_queue set (autovacuum_enabled = off)")
            lab.db.execute("vacuum analyze")
            _start_worker(lab)
        full.db.execute("checkpoint")
        seconds = {lab: [] for lab in labs}
        for turn in range(rounds):
            for lab in labs[turn % 3 :] + labs[: turn % 3]:
                seconds[lab].append(_enqueue_and_drain(lab, count)[1])
    for label, lab, base in (("Ordinary jobs", usual, bare), (f"Beside {_SLEEPERS:,} sleeping workflows", full, usual)):
        low, middle, high = quantiles(other / own for own, other in zip(seconds[lab], seconds[base], strict=True))
        yield (
            f"{label}: {count / median(seconds[lab]):,.0f} jobs/s, {middle:.1%} of the rate without "
            f"{'the trigger' if base is bare else 'them'} (quartiles {low:.0%} and {high:.0%})"
        )


SCENARIOS = {f"workflow_{scenario.__name__}": scenario for scenario in (steps, gather, sleepers)}
