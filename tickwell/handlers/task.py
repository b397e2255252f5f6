"""A plain function as a job type. Its payload is a JSON object of its arguments by name."""

import asyncio
import inspect
import json
from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import cached_property, update_wrapper
from inspect import Parameter
from types import UnionType
from typing import Any, Generic, NotRequired, ParamSpec, Self, TypeVar, Union, Unpack, cast, get_args, get_origin

from pydantic import ConfigDict, TypeAdapter, with_config
from pydantic.fields import FieldInfo
from typing_extensions import TypedDict

from tickwell.clients.connections import CallersConnection
from tickwell.clients.new_job import Enqueued, EnqueueOptions, NewJob, check_option_names
from tickwell.errors import EnqueueError, InputError
from tickwell.handlers.job import Job, NoServices, running_job
from tickwell.handlers.job_type import JobType
from tickwell.values.fidelity import encode_arguments
from tickwell.values.payloads import as_json

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)


class TaskType(JobType[dict[str, Any]]):
    """A task as a worker knows it."""

    def check_signature(self) -> None:
        self.signature = inspect.signature(self.handler)
        kinds = {each.kind: name for name, each in self.signature.parameters.items()}
        self._rest = kinds.get(Parameter.VAR_POSITIONAL)
        self._keywords = kinds.get(Parameter.VAR_KEYWORD)
        self._all_by_name = self._rest is None and Parameter.POSITIONAL_ONLY not in kinds
        for name, each in self.signature.parameters.items():
            if isinstance(each.default, FieldInfo):
                raise InputError(
                    f"{name} would get the Field itself. Write {name}: Annotated[type, Field(...)] = value."
                )
        if self._keywords is None and (unknown := self._owner_fields - self.signature.parameters.keys()):
            raise InputError(f"A limit or fair= goes by {min(unknown)}, which is not an argument. {self._takes}.")

    def encode(self, payload: Any, validate: bool = True) -> str:
        if self._owner_defaults and isinstance(payload, dict | None):
            payload = self._owner_defaults | (payload or {})
        return super().encode(payload, validate)

    @property
    def _owner_fields(self) -> set[str]:
        """The arguments by which limits and turns tell jobs apart."""
        fields = (*self.limits.get("per", ()), self.rate.per if self.rate else None, self.fair)
        return {field for field in fields if field is not None and field != "org"}

    @cached_property
    def _owner_defaults(self) -> dict[str, Any]:
        """A claim sees only the payload, so these are stored even if they were not passed."""
        return {
            name: as_json(each.default, by_alias=True)
            for name, each in self.signature.parameters.items()
            if name in self._owner_fields and each.default is not Parameter.empty and each.default is not None
        }

    def __call__(self, job: Job[dict[str, Any]] | None = None) -> Any:
        assert job is not None
        if self._all_by_name:
            return self.handler(**job.payload)
        named = dict(job.payload)
        in_order = [
            named.pop(name, each.default)
            for name, each in self.signature.parameters.items()
            if each.kind < Parameter.VAR_POSITIONAL
        ]
        rest = named.pop(self._rest, ()) if self._rest else ()
        return self.handler(*in_order, *rest, **named)

    def payload_of(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Only what was passed is stored, so a default is the one of the code that runs the job."""
        parameters = self.signature.parameters
        if self._keywords is None and (unknown := [name for name in kwargs if name not in parameters]):
            is_option = unknown[0] == "connection" or unknown[0] in EnqueueOptions.__annotations__
            advice = f"Write {self.__name__}.using({unknown[0]}=...).enqueue(...)" if is_option else self._takes
            raise EnqueueError(f"{self.name} has no argument {unknown[0]}. {advice}.", code="PAYLOAD_INVALID")
        try:
            arguments = dict(self.signature.bind(*args, **kwargs).arguments)
        except TypeError as error:
            raise EnqueueError(f"{self.name}: {error}. {self._takes}.", code="PAYLOAD_INVALID") from None
        if self._keywords is not None:
            keywords = arguments.pop(self._keywords, {})
            if clash := keywords.keys() & parameters.keys() - {self._keywords}:
                raise EnqueueError(f"{self.name}: {min(clash)} is a parameter's name.", code="PAYLOAD_INVALID")
            arguments |= keywords
        assert self.model is not None
        return json.loads(encode_arguments(arguments, self.model))

    @property
    def _takes(self) -> str:
        return f"It takes {', '.join(self.signature.parameters) or 'no arguments'}"

    @cached_property
    def model(self) -> TypeAdapter[Any] | None:
        fields: dict[str, Any] = {}
        extras: dict[str, Any] = {}
        for name, parameter in self.signature.parameters.items():
            with self.explaining(f"the annotation of {name} in {self.name}"):
                hint = _with_lists(self.resolve(parameter.annotation))
                if hint is Job or getattr(hint, "__origin__", None) is Job:
                    raise InputError(f"The task {self.name} takes the job as {name}. Call current_job() for it.")
                TypeAdapter(hint)
            if name == self._keywords:
                extras["extra_items"] = hint
            elif name == self._rest:
                fields[name] = NotRequired[tuple[hint, ...]]  # type: ignore[valid-type]
            else:
                fields[name] = hint if parameter.default is Parameter.empty else NotRequired[hint]
        arguments = cast(Any, TypedDict)(self.name, fields, **extras)
        return TypeAdapter(arguments if extras else with_config(ConfigDict(extra="forbid"))(arguments))


class Task(Generic[Arguments, Result]):
    """What `@app.task` returns. Calling it calls the function, here and now."""

    __name__: str
    __qualname__: str

    def __init__(self, job_type: TaskType) -> None:
        update_wrapper(self, job_type.handler, updated=())
        self.job_type = job_type
        self._options: EnqueueOptions = {}
        self._connection: CallersConnection = None
        # Or a framework that is handed the task would call it and never await it.
        if job_type.is_async and hasattr(inspect, "markcoroutinefunction"):
            inspect.markcoroutinefunction(self)
        elif job_type.is_async:
            self._is_coroutine = vars(asyncio.coroutines)["_is_coroutine"]

    def __repr__(self) -> str:
        return f"<Task {self.name!r}>"

    def __reduce__(self) -> str:
        """By name, as a function is, so that a process pool can be given one."""
        return self.__qualname__

    @property
    def name(self) -> str:
        """The job type."""
        return self.job_type.name

    def __call__(self, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        function: Callable[..., Result] = self.job_type.handler
        if running_job.get(None) is not None:
            return function(*args, **kwargs)
        # So that a body which logs through `current_job()` is still a plain function.
        stand_in: Job[Any] = Job(self.job_type.attempt_without_a_queue(), None, NoServices())
        token = running_job.set(stand_in)
        try:
            value = function(*args, **kwargs)
        finally:
            running_job.reset(token)
        return cast(Result, _as_job(stand_in, value)) if inspect.iscoroutine(value) else value

    def using(self, *, connection: CallersConnection = None, **options: Unpack[EnqueueOptions]) -> Self:
        """A copy that enqueues with these options."""
        check_option_names(options)
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._options = self._options | options
        twin._connection = self._connection if connection is None else connection
        return twin

    def enqueue(self, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Enqueued:
        jobs = [self._new_job(args, kwargs)]
        return self.job_type.app.client.enqueue_many(jobs, connection=self._connection)[0]

    async def enqueue_async(self, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Enqueued:
        jobs = [self._new_job(args, kwargs)]
        return (await self.job_type.app.async_client.enqueue_many(jobs, connection=self._connection))[0]

    def new_job(self, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> NewJob:
        """A checked job for `enqueue_many`, of any client."""
        if self._connection is not None:
            raise EnqueueError("new_job() sends nothing. Give connection= to enqueue_many().")
        return self._new_job(args, kwargs)

    def _new_job(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> NewJob:
        return self.job_type.new_job(self.job_type.payload_of(args, kwargs), **self._options)


def _with_lists(hint: Any) -> Any:
    """pydantic knows no Collection, and reads an Iterable lazily, so that a bad item would pass the call."""
    origin = get_origin(hint) or hint
    if origin is Iterable or origin is Collection:
        return cast(Any, list)[get_args(hint) or Any]
    return cast(Any, Union)[tuple(map(_with_lists, get_args(hint)))] if origin in (Union, UnionType) else hint


async def _as_job(job: Job[Any], body: Awaitable[Any]) -> Any:
    token = running_job.set(job)
    try:
        return await body
    finally:
        running_job.reset(token)
