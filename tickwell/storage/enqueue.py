"""The statement that adds jobs, for either kind of connection."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from tickwell.errors import EnqueueError
from tickwell.new_job import NewJob, encode_job
from tickwell.tracing import current_traceparent

if TYPE_CHECKING:
    from tickwell.job_type import JobType

# A jsonb value holds 256 MB, and may be several times the size of its text.
_MAX_BATCH_CHARACTERS = 32 * 1024 * 1024

_ADD_JOB = "select * from tickwell.add_job(jsonb_populate_record(null::tickwell.new_job, %s), %s)"
_ADD_JOBS = "select * from tickwell.add_jobs(%s, %s::text[], %s, %s)"


class Statement(NamedTuple):
    query: str
    parameters: tuple[Any, ...]
    queues: list[str]


def enqueue_statement(
    jobs: Sequence[NewJob], job_types: Mapping[str, "JobType[Any]"], *, commits_at_once: bool
) -> Statement:
    """Check every job first, so that a refusal sends nothing. Returns a row `(id, created)` for each job."""
    traceparent = current_traceparent()
    encoded: list[str] = []
    queues: set[str] = set()
    for job in jobs:
        try:
            if not isinstance(job, NewJob):
                raise EnqueueError(f"Expected a NewJob, not a {type(job).__name__}.")
            text, queue = encode_job(job, job_types, traceparent)
        except EnqueueError as error:
            if len(jobs) > 1:
                error.args = (f"Job {len(encoded) + 1} of {len(jobs)}: {error}",)
            raise
        encoded.append(text)
        queues.add(queue)

    if len(jobs) == 1:
        return Statement(_ADD_JOB, (encoded[0], commits_at_once), list(queues))
    batch = f"[{','.join(encoded)}]"
    if len(batch) > _MAX_BATCH_CHARACTERS:
        raise EnqueueError("The batch is over 32 MB. Enqueue it in parts.", code="PAYLOAD_TOO_LARGE")
    has_keys = any(job.idempotency_key is not None for job in jobs)
    return Statement(_ADD_JOBS, (batch, list(queues), has_keys, commits_at_once), list(queues))
