"""The fields of a CronJob that an import reads. All others are kept as extras, to be reported."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

from tickwell.values.durations import LONGEST

Seconds = Annotated[int, Field(gt=0, le=int(LONGEST))]


class Shape(BaseModel):
    model_config = ConfigDict(extra="allow", alias_generator=to_camel, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _null_is_unset(cls, given: Any) -> Any:
        return {key: value for key, value in given.items() if value is not None} if isinstance(given, dict) else given


class SecretKey(Shape):
    name: str
    key: str
    optional: bool = False


class Source(Shape):
    secret_key_ref: SecretKey | None = None


class Variable(Shape):
    name: Annotated[str, Field(pattern=r"^[ -<>-~]+$")]
    value: str = ""
    value_from: Source | None = None


class Container(Shape):
    name: str = ""
    image: str = ""
    command: list[str] = Field(default_factory=list)
    args: list[str] = Field(default_factory=list)
    working_dir: str = ""
    env: list[Variable] = Field(default_factory=list)
    env_from: list[Any] = Field(default_factory=list)


class Pod(Shape):
    containers: Annotated[list[Container], Field(min_length=1)]
    restart_policy: Literal["Never", "OnFailure"] = "Never"
    active_deadline_seconds: Seconds | None = None


class PodTemplate(Shape):
    spec: Pod


class Job(Shape):
    template: PodTemplate
    backoff_limit: Annotated[int, Field(ge=0)] = 6
    active_deadline_seconds: Seconds | None = None


class JobTemplate(Shape):
    spec: Job


class Spec(Shape):
    schedule: str
    time_zone: str | None = None
    concurrency_policy: Literal["Allow", "Forbid", "Replace"] = "Allow"
    suspend: bool | None = None
    starting_deadline_seconds: Seconds | None = None
    job_template: JobTemplate


class Metadata(Shape):
    name: Annotated[str, Field(min_length=1)]


class CronJob(Shape):
    kind: Literal["CronJob"]
    metadata: Metadata
    spec: Spec
