"""Calling a handler. Whatever it raises, SystemExit and KeyboardInterrupt included, becomes an outcome."""

import asyncio
import inspect
import json
from collections.abc import Awaitable
from typing import Any

from tickwell.errors import EnqueueError
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.failures import PermanentFailure
from tickwell.handlers.job import Job, Services
from tickwell.handlers.job_type import JobType
from tickwell.tracing import attempt_span, tracing_is_on
from tickwell.values.payloads import parse_payload
from tickwell.worker import forks
from tickwell.worker.outcomes import Outcome, failed, succeeded


def new_job(attempt: Attempt, job_type: JobType[Any], services: Services) -> Job[Any]:
    """Validates again: the job may have come through SQL, or from an older version of the model."""
    text = attempt.payload_json
    try:
        if job_type.model is not None:
            return Job(attempt, parse_payload(text, job_type.model), services)
        return Job(attempt, {} if text == "{}" else json.loads(text), services)
    except (EnqueueError, ValueError, RecursionError) as error:
        raise PermanentFailure(str(error), code="PAYLOAD_INVALID") from None


def invoke(attempt: Attempt, job_type: JobType[Any], services: Services) -> Outcome:
    """Run a handler of either kind on this thread."""
    generation = forks.generation
    try:
        if not tracing_is_on():
            value = call_to_the_end(job_type, new_job(attempt, job_type, services))
        else:
            with attempt_span(attempt):
                value = call_to_the_end(job_type, new_job(attempt, job_type, services))
    except BaseException as error:
        return failed(error, attempt, job_type) if forks.generation == generation else forks.leave(error)
    return succeeded(value) if forks.generation == generation else forks.leave(None)


async def invoke_async(attempt: Attempt, job_type: JobType[Any], services: Services) -> Outcome:
    generation = forks.generation
    try:
        if not tracing_is_on():
            value = await job_type(new_job(attempt, job_type, services))
        else:
            with attempt_span(attempt):
                value = await job_type(new_job(attempt, job_type, services))
    except BaseException as error:
        return failed(error, attempt, job_type) if forks.generation == generation else forks.leave(error)
    return succeeded(value) if forks.generation == generation else forks.leave(None)


def call_to_the_end(job_type: JobType[Any], job: Job[Any]) -> Any:
    value = job_type(job)
    # A plain decorator around a coroutine function hides what it is.
    return asyncio.run(_awaited(value)) if value is not None and inspect.isawaitable(value) else value


async def _awaited(value: Awaitable[Any]) -> Any:
    return await value
