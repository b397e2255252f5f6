"""Enqueues in a test that reach no queue: they are recorded, or run on the spot."""

import asyncio
import json
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from itertools import count
from typing import Any
from unittest.mock import patch

from tickwell.app import App, live_apps
from tickwell.clients.async_client import AsyncClient
from tickwell.clients.client import Client
from tickwell.clients.enqueue import enqueue_statement
from tickwell.clients.new_job import Enqueued, NewJob
from tickwell.errors import InputError, JobNotDone
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job import Transaction
from tickwell.handlers.job_type import JobType
from tickwell.handlers.workflow import Closing
from tickwell.worker.callers_thread import StandInServices, attempt_of, call_here, call_here_async, with_a_lasting_loop
from tickwell.worker.lifespans import lifespans_of, opened, opened_beside
from tickwell.worker.outcomes import succeeded

_Work = tuple[Attempt, JobType[Any], NewJob]

_records: list[list[NewJob]] = []
_stand_ins: list["NoQueue"] = []
# What the handlers that are running inline have enqueued. It runs after them, as it would on a worker.
_backlog: ContextVar[deque[_Work]] = ContextVar("tickwell.inline_backlog")


class NoQueue:
    """Checks each job and honours its key. With `run`, it then calls the handler, and raises what that raises."""

    def __init__(
        self,
        transaction: Callable[[Attempt, Closing | None], Transaction],
        *,
        run: bool,
        app: App | None = None,
        signals: Mapping[str, Any] | None = None,
    ) -> None:
        self._signals = signals
        self._transaction = transaction
        self._run = run
        self._app = app
        self._ids = count(1)
        self._holders: dict[str, int] = {}
        self._once_keys: set[str] = set()
        self._results: dict[int, Any] = {}

    @contextmanager
    def in_place_of_the_queue(self) -> Iterator[None]:
        def send(client: Client, jobs: list[NewJob], _connection: Any) -> list[Enqueued]:
            answers, work = self._accept(client, jobs)
            if work:
                with_a_lasting_loop(lambda loop: self._drain(work, loop))
            return answers

        async def send_async(client: AsyncClient, jobs: list[NewJob], _connection: Any) -> list[Enqueued]:
            answers, work = self._accept(client._client, jobs)
            if work:
                await self._drain_async(work)
            return answers

        async def wait_async(_client: AsyncClient, job_id: int, timeout: Any = None) -> Any:
            return self._result(job_id)

        with ExitStack() as stack:
            stack.enter_context(patch.object(Client, "_send", send))
            stack.enter_context(patch.object(AsyncClient, "_send", send_async))
            stack.enter_context(patch.object(Client, "wait", lambda _, job_id, timeout=None: self._result(job_id)))
            stack.enter_context(patch.object(AsyncClient, "wait", wait_async))
            _stand_ins.append(self)
            stack.callback(_stand_ins.remove, self)
            yield

    def _accept(self, client: Client, jobs: list[NewJob]) -> tuple[list[Enqueued], deque[_Work]]:
        """Returns the answers, and the work that is this caller's to do."""
        if jobs:
            enqueue_statement(jobs, client._job_types, commits_at_once=False)
        job_types = [self._job_type_of(job, client) if self._run else None for job in jobs]
        answers, work = [], deque[_Work]()
        for job, job_type in zip(jobs, job_types, strict=True):
            if (key := job.idempotency_key) in self._holders:
                answers.append(Enqueued(self._holders[key], False))
                if job.debounce is not None and job_type is not None:
                    _replace(_backlog.get(work), (attempt_of(job, job_type, job_id=answers[-1].id), job_type, job))
                continue
            answers.append(Enqueued(next(self._ids), True))
            if key is not None:
                self._holders[key] = answers[-1].id
            if job_type is not None:
                _backlog.get(work).append((attempt_of(job, job_type, job_id=answers[-1].id), job_type, job))
        _note(jobs, answers)
        return answers, work

    def _job_type_of(self, job: NewJob, client: Client) -> JobType[Any]:
        named = [app for app in (job._app, client._app, self._app) if isinstance(app, App)]
        for app in named:
            app.import_modules()
        for apps in (named[:1], named[1:] or ([] if self._app else list(live_apps))):
            found = {app.job_types[job.job_type] for app in apps if job.job_type in app.job_types}
            if len(found) == 1:
                return found.pop()
        raise InputError(f"{job.job_type} cannot run inline: no one app declares it. Name its app: inline(app).")

    def _drain(self, work: deque[_Work], loop: asyncio.AbstractEventLoop) -> None:
        services = StandInServices(loop, self._once_keys, self._transaction, self._signals)
        with _as_backlog(work):
            while work:
                attempt, job_type, job = work.popleft()
                with self._freeing_its_key(job), opened_beside(lifespans_of(job_type.app), loop):
                    self._keep(attempt, call_here(attempt, job_type, services))

    async def _drain_async(self, work: deque[_Work]) -> None:
        services = StandInServices(asyncio.get_running_loop(), self._once_keys, self._transaction, self._signals)
        with _as_backlog(work):
            while work:
                attempt, job_type, job = work.popleft()
                with self._freeing_its_key(job):
                    async with opened(lifespans_of(job_type.app)):
                        self._keep(attempt, await call_here_async(attempt, job_type, services))

    @contextmanager
    def _freeing_its_key(self, job: NewJob) -> Iterator[None]:
        if job.idempotency_key is not None and job.debounce is not None:
            del self._holders[job.idempotency_key]  # A call during the run makes one more job.
        try:
            yield
        finally:
            if job.idempotency_key is not None and job.release_key and job.debounce is None:
                del self._holders[job.idempotency_key]

    def _keep(self, attempt: Attempt, value: Any) -> None:
        self._results[attempt.job_id] = json.loads(succeeded(value).result or "null")

    def _result(self, job_id: int) -> Any:
        if job_id not in self._results:
            raise JobNotDone(f"Job {job_id} has not run, and this test has no queue on which it could be awaited.")
        return self._results[job_id]


def _replace(backlog: deque[_Work], later: _Work) -> None:
    """A debounced job that has yet to run takes the last call's payload."""
    for place, (attempt, job_type, job) in enumerate(list(backlog)):
        if attempt.job_id == later[0].job_id and job_type is later[1] and job.debounce is not None:
            backlog[place] = later


@contextmanager
def _as_backlog(work: deque[_Work]) -> Iterator[None]:
    token = _backlog.set(work)
    try:
        yield
    finally:
        _backlog.reset(token)


def queue_is_replaced() -> bool:
    return bool(_stand_ins)


@contextmanager
def recording() -> Iterator[list[NewJob]]:
    """Yields a list that gains each job that is created, on a real queue or in place of one."""
    record: list[NewJob] = []
    announce = Client._announce

    def noting(client: Client, jobs: Sequence[NewJob], *rest: Any) -> list[Enqueued]:
        answers = announce(client, jobs, *rest)
        record.extend(_created(jobs, answers))
        return answers

    _records.append(record)
    try:
        with patch.object(Client, "_announce", noting):
            yield record
    finally:
        _records[:] = [each for each in _records if each is not record]


def _note(jobs: Sequence[NewJob], answers: Sequence[Enqueued]) -> None:
    for record in _records:
        record.extend(_created(jobs, answers))


def _created(jobs: Sequence[NewJob], answers: Sequence[Enqueued]) -> list[NewJob]:
    return [job for job, answer in zip(jobs, answers, strict=True) if answer.created]
