"""An application: its job types, and the schedules that its code declares."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal, Protocol, overload
from weakref import WeakSet

from tickwell.clients.async_client import AsyncClient
from tickwell.clients.client import Client
from tickwell.clients.new_job import Priority
from tickwell.errors import InputError
from tickwell.handlers.job import Job, Payload
from tickwell.handlers.job_type import JobType
from tickwell.handlers.limits import Limit, check_owner_field, concurrency_rules, parse_rate
from tickwell.handlers.retry import Retry
from tickwell.values.checks import PRIORITIES, check_choice, check_count, check_duration, check_text
from tickwell.values.durations import Duration

# For `tickwell.testing`, which must point every app at the test's database.
live_apps: "WeakSet[App]" = WeakSet()


class _Decorator(Protocol):
    @overload
    def __call__(self, handler: Callable[[Job[Payload]], Any], /) -> JobType[Payload]: ...
    @overload
    def __call__(self, handler: Callable[[], Any], /) -> JobType[Any]: ...


class App:
    """`name` tells apps on one database apart. It defaults to the module that `--app` names."""

    def __init__(self, name: str | None = None) -> None:
        self.name = None if name is None else check_text("name", name)
        self.job_types: dict[str, JobType[Any]] = {}
        self.schedules: dict[str, dict[str, Any]] = {}
        # The `module:attribute` that loads this app in another process, if known.
        self.source: str | None = None
        live_apps.add(self)

    @cached_property
    def client(self) -> Client:
        """The client behind `handler.enqueue()`. Assign another to use a database other than DATABASE_URL."""
        return Client(app=self)

    @property
    def async_client(self) -> AsyncClient:
        return AsyncClient.sharing(self.client)

    @overload
    def job(self, handler: Callable[[Job[Payload]], Any], /) -> JobType[Payload]: ...
    @overload
    def job(self, handler: Callable[[], Any], /) -> JobType[Any]: ...
    @overload
    def job(
        self,
        /,
        *,
        name: str | None = None,
        queue: str = "default",
        priority: Priority = "normal",
        max_attempts: int = 5,
        retry: Retry | None = None,
        retry_on: type[BaseException] | Sequence[type[BaseException]] | None = None,
        timeout: Duration | None = None,
        isolation: Literal["process"] | None = None,
        concurrency: int | Limit | Sequence[int | Limit] | None = None,
        rate_limit: str | Limit | None = None,
        fair: str | None = None,
        cron: str | None = None,
        timezone: str = "UTC",
        payload: Any = None,
        catch_up: Literal["latest", "all", "none"] = "latest",
        overlap: Literal["allow", "skip", "queue", "replace"] = "allow",
        jitter: Duration = 0,
        grace: Duration = "5m",
    ) -> _Decorator: ...
    def job(self, handler: Callable[..., Any] | None = None, /, **options: Any) -> Any:
        """Register a handler. `cron`, and the options after it, declare a schedule of the same name."""
        if handler is None:
            return lambda handler: self.job(handler, **options)
        if not callable(handler):
            raise InputError(f"Options of @app.job go by keyword: write @app.job(name={handler!r}).")

        timing = {option: options.pop(option) for option in _SCHEDULE_OPTIONS if option in options}
        name = options.pop("name", None)
        name = check_text("name", getattr(handler, "__name__", None) if name is None else name)
        if name in self.job_types:
            raise InputError(f"The job type {name} is declared twice. Give one of them another name=.")
        try:
            job_type = _job_type(self, name, handler, **options)
            if timing.get("cron") is not None:
                self.schedules[name] = _schedule(job_type, **timing)
            elif unused := timing.keys() - {"cron"}:
                raise InputError(f"{', '.join(sorted(unused))} only applies together with cron=.")
        except InputError as error:
            error.args = (f"Job type {name}: {error}",)
            raise
        self.job_types[name] = job_type
        return job_type


_SCHEDULE_OPTIONS = ("cron", "timezone", "payload", "catch_up", "overlap", "jitter", "grace")


def _job_type(
    app: App,
    name: str,
    handler: Callable[..., Any],
    queue: str = "default",
    priority: Priority = "normal",
    max_attempts: int = 5,
    retry: Retry | None = None,
    retry_on: Any = None,
    timeout: Duration | None = None,
    isolation: str | None = None,
    concurrency: int | Limit | Sequence[int | Limit] | None = None,
    rate_limit: str | Limit | None = None,
    fair: str | None = None,
    **unknown: Any,
) -> JobType[Any]:
    if unknown:
        raise InputError(f"@app.job has no option {', '.join(unknown)}.")
    check_choice("priority", priority, PRIORITIES)
    if not isinstance(retry, Retry | None):
        raise InputError("retry must be a policy such as Retry.exponential() or Retry.fixed(30).")
    if retry_on is not None:
        retry_on = tuple(retry_on) if isinstance(retry_on, Sequence) else (retry_on,)
        if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in retry_on):
            raise InputError("retry_on must be an exception class, or a list of them.")
    seconds = None if timeout is None else check_duration("timeout", timeout)
    if seconds == 0:
        raise InputError("timeout must be more than zero. Leave it out for no limit.")
    return JobType(
        app=app,
        name=name,
        handler=handler,
        queue=check_text("queue", queue),
        priority=priority,
        max_attempts=check_count("max_attempts", max_attempts),
        retry=retry or Retry.exponential(),
        retry_on=retry_on,
        timeout=seconds,
        isolated=isolation is not None and check_choice("isolation", isolation, ["process"]) == "process",
        limits={} if concurrency is None else concurrency_rules(concurrency),
        rate=None if rate_limit is None else parse_rate(rate_limit),
        fair=None if fair is None else check_owner_field("fair", fair),
    )


def _schedule(job_type: JobType[Any], **timing: Any) -> dict[str, Any]:
    """The definition in the form that `tickwell.declare_schedules` takes."""
    # croniter is slow to import, and many apps declare no schedule.
    from tickwell.clients.schedule_definition import check_definition

    inherited = {"job_type": job_type.name, "queue": job_type.queue, "priority": job_type.priority}
    definition = check_definition({"name": job_type.name, **inherited, **timing})
    return {field: definition[field] for field in (*inherited, *_SCHEDULE_OPTIONS)}
