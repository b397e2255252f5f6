"""/api/jobs."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from pydantic import AfterValidator, Field, StrictBool, StrictInt, TypeAdapter

from tickwell.clients.client import Client
from tickwell.clients.jobs import RetryMode
from tickwell.clients.models import JobDetail, JobRecord, Status
from tickwell.clients.new_job import NewJob, Priority
from tickwell.web.api.shapes import Duration, Id, Input, Instant, Label, Limit, Output, Record

_Expiry = Annotated[Duration, Field(description="Seconds, text such as 5m, or a time such as 2027-01-31T09:00:00Z.")]
_INSTANT: TypeAdapter[Any] = TypeAdapter(Instant)


def _instant_or_duration(value: float | str) -> Any:
    return _INSTANT.validate_python(value) if isinstance(value, str) and "-" in value[1:] else value


class JobToEnqueue(Input):
    job_type: Label
    payload: Any = None
    idempotency_key: str | None = None
    release_key: StrictBool = False
    run_at: Instant | None = None
    delay: Duration | None = None
    priority: Priority | None = None
    queue: Label | None = None
    org: Label | None = None
    max_attempts: StrictInt | None = None
    timeout: Duration | None = None
    expires: Annotated[_Expiry, AfterValidator(_instant_or_duration)] | None = None
    debounce: Duration | None = None
    max_wait: Duration | None = None
    meta: dict[str, Any] | None = None


class Batch(Input):
    jobs: list[JobToEnqueue] = Field(max_length=10_000, fail_fast=True)


class Enqueued(Output):
    id: int
    created: bool


class EnqueuedBatch(Output):
    jobs: list[Enqueued]


class Retry(Input):
    mode: RetryMode = "now"
    delay: Duration | None = None


class Signal(Input):
    name: Label
    payload: Any = None


class Signalled(Output):
    stored: bool = Field(description="False if an earlier signal, or a wait that timed out, has taken the name.")


class JobSearch(Input):
    status: list[Status] = Field([])
    job_type: Label | None = None
    queue: Label | None = None
    org: Label | None = None
    error_code: Label | None = None
    schedule: Label | None = None
    idempotency_key: str | None = None
    parent: Id | None = None
    since: Instant | None = None
    until: Instant | None = None


class JobQuery(JobSearch):
    before: Id | None = None
    limit: Limit = 50


class RetrySearch(JobSearch, Retry):
    pass


class Job(Record[JobDetail]):
    pass


class JobPage(Output):
    jobs: Sequence[JobRecord]
    next: int | None = Field(description="Pass it as `before` for the next page.")


class Changed(Output):
    count: int


def job_routes(client: Client) -> APIRouter:
    router = APIRouter(prefix="/jobs", tags=["jobs"])

    @router.post("/enqueue", status_code=201, responses={200: {"model": Enqueued, "description": "A repeat."}})
    def enqueue(job: JobToEnqueue, response: Response) -> Enqueued:
        answer = client.enqueue(**job.given())
        response.status_code = 201 if answer.created else 200
        return Enqueued(**answer._asdict())

    @router.post(
        "/enqueue/batch", status_code=201, responses={200: {"model": EnqueuedBatch, "description": "All repeats."}}
    )
    def enqueue_batch(batch: Batch, response: Response) -> EnqueuedBatch:
        """All of the jobs or none. The answers are in the same order."""
        answers = client.enqueue_many(NewJob(**job.given()) for job in batch.jobs)
        response.status_code = 201 if any(answer.created for answer in answers) else 200
        return EnqueuedBatch(jobs=[Enqueued(**answer._asdict()) for answer in answers])

    @router.get("")
    def list_jobs(query: Annotated[JobQuery, Query()]) -> JobPage:
        """Newest first."""
        found = client.jobs.list(**query.given("limit"), limit=query.limit + 1)
        page = found[: query.limit]
        return JobPage(jobs=page, next=page[-1].id if len(found) > len(page) else None)

    @router.post("/retry")
    def retry_jobs(search: RetrySearch) -> Changed:
        """Retry all that match. With no `status`, that is failed and dead jobs."""
        return Changed(count=client.jobs.retry_all(**search.given()))

    @router.post("/cancel")
    def cancel_jobs(search: JobSearch) -> Changed:
        return Changed(count=client.jobs.cancel_all(**search.given()))

    @router.get("/{id}", response_model=Job)
    def get_job(id: Id) -> Response:
        return _job_response(client.jobs.get(id))

    @router.post("/{id}/retry", response_model=Job)
    def retry_job(id: Id, retry: Retry | None = None) -> Response:
        return _job_response(client.jobs.retry(id, **retry.given() if retry else {}))

    @router.post("/{id}/cancel", response_model=Job)
    def cancel_job(id: Id) -> Response:
        """A running job stays `running` until its worker has stopped it."""
        return _job_response(client.jobs.cancel(id))

    @router.post("/{id}/signal")
    def signal_job(id: Id, signal: Signal) -> Signalled:
        """For a workflow's `wait_for`. It is stored, so it may come early."""
        return Signalled(stored=client.jobs.signal(id, signal.name, signal.payload))

    return router


def _job_response(job: JobDetail) -> Response:
    """Pydantic refuses to write JSON as deep as a row may hold."""
    steps = [replace(step, result=None) for step in job.steps]
    ours = Job(replace(job, payload=None, result=None, steps=steps)).model_dump(mode="json", by_alias=True)
    for written, step in zip(ours["steps"], job.steps, strict=True):
        written["result"] = step.result
    return Response(json.dumps(ours | {"payload": job.payload, "result": job.result}), media_type="application/json")
