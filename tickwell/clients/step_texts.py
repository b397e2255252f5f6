"""A workflow's state in words, for the commands and the dashboard alike."""

from tickwell.clients.models import JobRecord, StepRecord
from tickwell.values.durations import relative, roughly


def has_no_time(job: JobRecord) -> bool:
    """Whether only a signal or its children can wake it. Its `run_at` is then `tickwell.never()`."""
    return job.run_at.year >= 9998


def describe_step(step: StepRecord) -> str:
    if step.finished_at is not None:
        state = f"{step.status.replace('_', ' ')} after {roughly((step.finished_at - step.started_at).total_seconds())}"
    elif step.status == "left":
        state = "no longer awaited"
    elif step.until is None:
        state = "waiting"
    else:
        state = f"{'sleeping, wakes' if step.kind == 'sleep' else 'waiting, times out'} {relative(step.until)}"
    if step.kind != "gather":
        return state
    others = "".join(f", {count:,} {status}" for status, count in sorted(step.children.items()) if status != "done")
    return f"{state}: {step.children.get('done', 0):,} of {sum(step.children.values()):,} children done{others}"


def describe_signal(job_id: int, name: str, stored: bool) -> str:
    if stored:
        return f"Sent the signal {name} to job {job_id}."
    return f"Job {job_id} already has a signal {name}, or its wait has timed out. Nothing was sent."
