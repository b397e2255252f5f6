"""The statement that adds jobs, for either kind of connection."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from tickwell.clients.new_job import KnownJobType, NewJob, encode_job
from tickwell.errors import EnqueueError
from tickwell.storage.connection import Row
from tickwell.storage.database import Database
from tickwell.tracing import current_traceparent

# A jsonb value holds 256 MB, and may be several times the size of its text.
_MAX_BATCH_CHARACTERS = 32 * 1024 * 1024
_PART = 125

# JSON travels as text, past any codec that the caller has set on its connection.
_ADD_JOB = "select * from tickwell.add_job(jsonb_populate_record(null::tickwell.new_job, %s::text::jsonb), %s)"
_ADD_ALIKE_JOBS = "select unnest(tickwell.add_alike_jobs(%s::text::jsonb, %s::text::jsonb, %s)), true"
_ADD_JOBS = "select * from tickwell.add_jobs(%s::text::jsonb, null, %s)"
_ADD_JOBS_WITH_OPTIONS = "select * from tickwell.add_jobs_with_options(%s::text::jsonb, %s)"


class Statement(NamedTuple):
    query: str
    parameters: tuple[Any, ...]
    queues: list[str]


def enqueue_statement(
    jobs: Sequence[NewJob],
    job_types: Mapping[str, KnownJobType],
    *,
    commits_at_once: bool,
    part: slice = slice(0, None),
) -> Statement:
    """Check every job first, so that a refusal sends nothing. Returns a row `(id, created)` for each job."""
    traceparent = current_traceparent()
    encoded: list[tuple[str, str, str]] = []
    total, jobs = len(jobs), jobs[part]
    for job in jobs:
        try:
            if not isinstance(job, NewJob):
                raise EnqueueError(f"Expected a NewJob, not a {type(job).__name__}.")
            encoded.append(encode_job(job, job_types, traceparent))
        except EnqueueError as error:
            if total > 1:
                error.args = (f"Job {part.start + len(encoded) + 1} of {total}: {error}",)
            raise

    options, payloads, queue_of_each = zip(*encoded, strict=True)
    queues = list(set(queue_of_each))
    if any(job._has_options for job in jobs):
        batch = _as_array(map(_as_object, options, payloads))
        return Statement(_ADD_JOBS_WITH_OPTIONS, (batch, commits_at_once), queues)
    if len(jobs) == 1:
        return Statement(_ADD_JOB, (_as_object(options[0], payloads[0]), commits_at_once), queues)
    if jobs[0].idempotency_key is None and len(set(options)) == 1:
        return Statement(_ADD_ALIKE_JOBS, (f"{{{options[0]}}}", _as_array(payloads), commits_at_once), queues)
    return Statement(_ADD_JOBS, (_as_array(map(_as_object, options, payloads)), commits_at_once), queues)


def can_go_in_parts(jobs: Sequence[NewJob]) -> bool:
    """Keys must be taken in one sorted order, or two batches could deadlock."""
    return len(jobs) >= 4 * _PART and not any(getattr(job, "idempotency_key", None) for job in jobs)


def send_in_parts(
    database: Database, jobs: Sequence[NewJob], job_types: Mapping[str, KnownJobType]
) -> tuple[set[str], list[Row]]:
    """In one transaction. The server inserts each part while the next is being checked. Returns the queues and rows."""
    cursors, queues, size = [], set(), 0
    with database.connection() as connection, connection.pipeline():
        try:
            connection.execute("begin isolation level read committed")
            for start in range(0, len(jobs), _PART):
                statement = enqueue_statement(jobs, job_types, commits_at_once=False, part=slice(start, start + _PART))
                _check_size(size := size + sum(len(each) for each in statement.parameters if isinstance(each, str)))
                cursors.append(connection.execute(statement.query.encode(), statement.parameters, prepare=True))
                queues.update(statement.queues)
        except EnqueueError:
            connection.execute("rollback")
            raise
        connection.execute("commit")
        return queues, [row for cursor in cursors for row in cursor.fetchall()]


def _as_object(options: str, payload: str) -> str:
    return f'{{{options},"payload":{payload}}}'


def _as_array(items: Iterable[str]) -> str:
    array = f"[{','.join(items)}]"
    _check_size(len(array))
    return array


def _check_size(characters: int) -> None:
    if characters > _MAX_BATCH_CHARACTERS:
        raise EnqueueError("The batch is over 32 MB. Enqueue it in parts.", code="PAYLOAD_TOO_LARGE")
