"""A handler, with the policies that were declared for it."""

import inspect
import typing
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Generic, Protocol, Unpack

import psycopg
from pydantic import PydanticUserError, TypeAdapter

from tickwell.clients.async_client import AsyncClient
from tickwell.clients.client import Client
from tickwell.clients.new_job import Enqueued, EnqueueOptions, Priority
from tickwell.errors import InputError
from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job import Job, Payload
from tickwell.handlers.limits import Rate
from tickwell.handlers.retry import Retry
from tickwell.values.payloads import parse_payload


class Owner(Protocol):
    """What a job type needs of its app."""

    source: str | None

    @property
    def client(self) -> Client: ...
    @property
    def async_client(self) -> AsyncClient: ...


@dataclass(eq=False, repr=False)
class JobType(Generic[Payload]):
    """What `@app.job` returns. Calling it calls the handler."""

    app: Owner
    name: str
    handler: Callable[..., Any]
    queue: str
    priority: Priority
    max_attempts: int
    retry: Retry
    retry_on: tuple[type[BaseException], ...] | None
    timeout: float | None
    isolated: bool
    limits: dict[str, Any]
    rate: Rate | None
    fair: str | None = None
    # Whether an attempt that a shutdown cuts short is given back.
    repeatable: bool = True

    def __post_init__(self) -> None:
        self.__doc__ = self.handler.__doc__
        self.is_async = inspect.iscoroutinefunction(self.handler)
        if inspect.isgeneratorfunction(self.handler) or inspect.isasyncgenfunction(self.handler):
            raise InputError(f"The handler of {self.name} is a generator, so its body would never run.")
        signature = inspect.signature(self.handler)
        self.takes_job = bool(signature.parameters)
        try:
            signature.bind(*[None] * self.takes_job)
        except TypeError:
            raise InputError(
                f"The handler of {self.name} must take one argument, the job. Its data is job.payload."
            ) from None

    def __repr__(self) -> str:
        return f"<JobType {self.name!r}>"

    def __call__(self, job: Job[Payload]) -> Any:
        return self.handler(job) if self.takes_job else self.handler()

    def enqueue(
        self,
        payload: Payload | dict[str, Any] | None = None,
        *,
        connection: psycopg.Connection[Any] | None = None,
        **options: Unpack[EnqueueOptions],
    ) -> Enqueued:
        return self.app.client.enqueue(self.name, payload, connection=connection, **options)

    async def enqueue_async(
        self,
        payload: Payload | dict[str, Any] | None = None,
        *,
        connection: psycopg.AsyncConnection[Any] | None = None,
        **options: Unpack[EnqueueOptions],
    ) -> Enqueued:
        return await self.app.async_client.enqueue(self.name, payload, connection=connection, **options)

    @property
    def claim_rules(self) -> dict[str, Any]:
        """In the form that `tickwell.take_jobs` takes."""
        rules = {"max_attempts": self.max_attempts, "limits": self.limits, "fair": self.fair}
        return {name: value for name, value in rules.items() if value}

    def timeout_of(self, attempt: Attempt) -> float | None:
        timeout: float | None = attempt.option("timeout", self.timeout)
        return timeout

    def check_payload(self, text: str) -> None:
        if self.model is not None:
            parse_payload(text, self.model)

    @cached_property
    def model(self) -> TypeAdapter[Any] | None:
        """The `Model` of `job: Job[Model]`. Looked up late, since it may be defined below the handler."""
        if not self.takes_job:
            return None
        annotation = next(iter(inspect.signature(self.handler).parameters.values())).annotation
        names = {"Job": Job, **getattr(inspect.unwrap(self.handler), "__globals__", {})}
        try:
            hint = typing.get_type_hints(
                SimpleNamespace(__annotations__={"job": annotation}), names, include_extras=True
            )["job"]
            model = typing.get_args(hint)[0] if typing.get_origin(hint) is Job else Any
            return None if model is Any else TypeAdapter(model)
        except (NameError, PydanticUserError) as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"Cannot use the payload model of {self.name}: {cause}. Define it at module level."
            ) from None
