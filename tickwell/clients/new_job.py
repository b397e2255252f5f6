"""A job on its way into the queue."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from functools import lru_cache
from json.encoder import encode_basestring as quote
from typing import Any, Literal, NamedTuple, Protocol, TypedDict

from tickwell.errors import EnqueueError, InputError
from tickwell.values.checks import (
    MAX_KEY_LENGTH,
    PRIORITIES,
    check_choice,
    check_count,
    check_duration,
    check_instant,
    check_text,
)
from tickwell.values.durations import Duration
from tickwell.values.payloads import encode_payload

Priority = Literal["low", "normal", "high"]


class KnownJobType(Protocol):
    """All that a client knows of a declared job type."""

    queue: str
    priority: Priority

    def check_payload(self, text: str) -> None:
        """Raise EnqueueError if its handler could not take this JSON."""


@dataclass(slots=True)
class NewJob:
    """What to run, and how. An option left out takes the job type's value, if known, or the default."""

    job_type: str
    payload: Any = None
    _: KW_ONLY
    idempotency_key: str | None = None
    release_key: bool = False
    run_at: datetime | None = None
    delay: Duration | None = None
    priority: Priority | None = None
    queue: str | None = None
    org: str | None = None
    max_attempts: int | None = None
    validate: bool = True


class EnqueueOptions(TypedDict, total=False):
    """The options of NewJob, as keyword arguments of `enqueue`."""

    idempotency_key: str | None
    release_key: bool
    run_at: datetime | None
    delay: Duration | None
    priority: Priority | None
    queue: str | None
    org: str | None
    max_attempts: int | None
    validate: bool


class Enqueued(NamedTuple):
    """The job that holds the key, and whether this call created it."""

    id: int
    created: bool


def encode_job(job: NewJob, job_types: Mapping[str, KnownJobType], traceparent: str | None) -> tuple[str, str, str]:
    """Check a job. Returns its options as members of a JSON `tickwell.new_job`, its payload, and its queue."""
    try:
        job_type, queue, priority = job.job_type, job.queue, job.priority
        known = job_types.get(job_type if isinstance(job_type, str) else check_text("job_type", job_type))
        if known is not None:
            queue = known.queue if queue is None else queue
            priority = known.priority if priority is None else priority
        try:
            fields = _cached_lane_fields(job_type, queue, priority)
        except TypeError:  # A value that cannot be hashed, which the check will name.
            fields = _lane_fields(job_type, queue, priority)

        payload = encode_payload(job.payload)
        if known is not None and job.validate:
            known.check_payload(payload)

        if job.idempotency_key is not None or job.release_key:
            fields += _key_fields(job)
        if job.run_at is not None or job.delay is not None:
            fields += _time_field(job)
        if job.org is not None:
            fields += f',"org":{quote(check_text("org", job.org))}'
        if job.max_attempts is not None:
            fields += f',"max_attempts":{check_count("max_attempts", job.max_attempts):d}'
        if traceparent is not None:
            fields += f',"traceparent":{quote(traceparent)}'
    except InputError as error:
        raise EnqueueError(str(error), code=error.code) from None
    return fields, payload, queue or "default"


def _lane_fields(job_type: str, queue: str | None, priority: str | None) -> str:
    fields = f'"job_type":{quote(check_text("job_type", job_type))}'
    if queue is not None:
        fields += f',"queue":{quote(check_text("queue", queue))}'
    if priority is not None:
        fields += f',"priority":"{check_choice("priority", priority, PRIORITIES)}"'
    return fields


_cached_lane_fields = lru_cache(maxsize=1024)(_lane_fields)


def _key_fields(job: NewJob) -> str:
    if job.idempotency_key is None:
        raise InputError("release_key needs an idempotency_key.")
    key = check_text("idempotency_key", job.idempotency_key, MAX_KEY_LENGTH)
    if key.startswith("cron:"):
        raise InputError("Keys that start with cron: belong to schedules. Choose another idempotency_key.")
    return f',"idempotency_key":{quote(key)}' + (',"key_scope":"unfinished"' if job.release_key else "")


def _time_field(job: NewJob) -> str:
    if job.delay is None:
        return f',"run_at":"{check_instant("run_at", job.run_at).isoformat()}"'
    if job.run_at is not None:
        raise InputError("Give run_at or delay, not both.")
    return f',"delay":{check_duration("delay", job.delay)}'
