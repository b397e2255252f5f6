"""For your own tests. Enable the fixtures with `pytest_plugins = ["tickwell.testing"]` in conftest.py."""

import asyncio
import contextvars
import copy
import dataclasses
import os
import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, nullcontext
from datetime import datetime
from typing import Any
from urllib.parse import urlsplit

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from tickwell.app import App, live_apps
from tickwell.clients.client import Client
from tickwell.errors import InputError
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job import Lock, Transaction
from tickwell.handlers.job_type import JobType
from tickwell.settings import load_settings
from tickwell.storage.connection import connect
from tickwell.storage.migrate import migrate
from tickwell.values.payloads import encode_payload
from tickwell.worker.invocation import call
from tickwell.worker.program import run_burst
from tickwell.worker.services import EitherWith

__all__ = ["call_handler", "run_due_jobs", "tickwell_client", "tickwell_dsn"]

_current_dsn: list[str] = []


@pytest.fixture(scope="session")
def _tickwell_server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[str]:
    if given := os.environ.get("TEST_DATABASE_URL"):
        yield given
        return
    from tickwell.embedded.server import EmbeddedPostgres

    with EmbeddedPostgres(tmp_path_factory.mktemp("tickwell"), settings={"fsync": "off"}) as server:
        yield server.url()


@pytest.fixture
def tickwell_dsn(_tickwell_server: str, monkeypatch: pytest.MonkeyPatch) -> Iterator[str]:
    """A new, migrated database. DATABASE_URL and every App point to it until the test ends."""
    name = f"tickwell_test_{secrets.token_hex(6)}"
    url = urlsplit(_tickwell_server)
    dsn = (
        f"{url.scheme}://{url.netloc}/{name}?{url.query}".removesuffix("?")
        if url.scheme
        else make_conninfo(_tickwell_server, dbname=name)
    )
    with connect(_tickwell_server) as server:
        server.execute(f"create database {name} template template0 encoding 'UTF8'".encode())
        _current_dsn.append(dsn)
        try:
            migrate(dsn)
            monkeypatch.setenv("DATABASE_URL", dsn)
            for app in live_apps:
                monkeypatch.setitem(vars(app), "client", Client(dsn, app=app))
            known = set(live_apps)
            yield dsn
            for app in set(live_apps) - known:  # Imported during the test.
                vars(app).pop("client", None)
        finally:
            _current_dsn.pop()
            server.execute(f"drop database {name} with (force)".encode())


@pytest.fixture
def tickwell_client(tickwell_dsn: str) -> Iterator[Client]:
    with Client(tickwell_dsn) as client:
        yield client


def run_due_jobs(app: App, *, include_delayed: bool = False) -> dict[str, int]:
    """Run jobs on a real worker, one at a time, until none is due, and count the statuses that attempts left.

    `include_delayed` first makes due the jobs that wait for a time or a retry. Rate limits do not apply.
    """
    dsn = _require_dsn("run_due_jobs")
    if include_delayed:
        with connect(dsn) as connection:
            connection.execute(
                "update tickwell.job_queue set run_at = least(run_at, now()) where status in ('pending', 'failed')"
            )
    named = copy.copy(app)
    named.name = app.name or "test"  # Only a named app declares its schedules.
    job_types = {name: dataclasses.replace(job_type, rate=None) for name, job_type in app.job_types.items()}
    return dict(run_burst(named, load_settings(database_url=dsn), concurrency=1, in_order=True, job_types=job_types))


def call_handler(
    handler: JobType[Any],
    payload: Any = None,
    *,
    attempt: int = 1,
    scheduled_for: datetime | None = None,
    org: str | None = None,
    idempotency_key: str | None = None,
) -> Any:
    """Call a handler with no queue, and return or raise what it does. Call it from a test that is not async."""
    claim = Attempt(
        job_id=0,
        run=attempt,
        number=attempt,
        max_attempts=handler.max_attempts,
        crashes=0,
        job_type=handler.name,
        queue=handler.queue,
        payload_json=encode_payload(payload),
        idempotency_key=idempotency_key,
        schedule=None if scheduled_for is None else handler.name,
        scheduled_for=scheduled_for,
        org=org,
        gated=False,
        traceparent=None,
    )
    return contextvars.copy_context().run(call, claim, handler, _ServicesWithoutAQueue())


class _ServicesWithoutAQueue:
    """A transaction is a plain one, a lock is always free, and `once` keys last for the one call."""

    def __init__(self) -> None:
        self._keys: set[str] = set()

    def transaction(self, attempt: Attempt) -> Transaction:
        dsn = _require_dsn("job.transaction()")

        @contextmanager
        def blocking() -> Iterator[psycopg.Connection[Any]]:
            with connect(dsn) as connection, connection.transaction():
                yield connection

        @asynccontextmanager
        async def awaited() -> AsyncIterator[psycopg.AsyncConnection[Any]]:
            async with await psycopg.AsyncConnection.connect(dsn) as connection, connection.transaction():
                yield connection

        return EitherWith(blocking, awaited)

    def await_from_thread(self, attempt: Attempt, body: Any) -> Any:
        return asyncio.run(body)

    def claim_once(self, attempt: Attempt, key: str) -> bool:
        first = key not in self._keys
        self._keys.add(key)
        return first

    def release_once(self, attempt: Attempt, key: str) -> None:
        self._keys.discard(key)

    def lock(self, attempt: Attempt, name: str, wait: float) -> Lock:
        return nullcontext()


def _require_dsn(user: str) -> str:
    """Never DATABASE_URL as it stands, which may be a real database."""
    if not _current_dsn:
        raise InputError(f"{user} needs a database. Add the fixture tickwell_dsn to this test.")
    return _current_dsn[-1]
