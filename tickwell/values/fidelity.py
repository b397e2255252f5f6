"""A payload reaches its handler equal to what was given, or is refused. This makes the trip ahead of time."""

import dataclasses
import json
import warnings
from collections import OrderedDict, deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from enum import Enum
from functools import partial
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import PydanticSerializationError, to_jsonable_python

from tickwell.errors import EnqueueError
from tickwell.values.payloads import (
    LEAVES,
    SECRETS,
    as_json,
    encode_payload,
    fields_of,
    invalid,
    parse_payload,
    secret_at,
)

_SCALARS = frozenset({str, int, float, bool, type(None)})
_BY_ALIAS, _BY_NAME = partial(as_json, by_alias=True), partial(as_json, by_alias=False)


class _Loss(str):
    """A field that would not arrive at all, as opposed to one that would arrive changed."""


def encode_arguments(arguments: dict[str, Any], model: TypeAdapter[Any]) -> str:
    """For a task. Each argument must arrive as itself, so nothing is converted, not even "5" to 5."""
    refusals = []
    for by_alias in (True, False):
        try:
            text = encode_payload(_dump(arguments, model, by_alias))
            if change := next(_changes(arguments, parse_payload(text, model), "payload", True, True), None):
                raise invalid(change)
            return text
        except EnqueueError as error:
            refusals.append(error)
    raise refusals[0]


def encode_typed(payload: Any, model: TypeAdapter[Any]) -> str:
    """For a handler with a model. Plain JSON is the model's to read; anything else must arrive as itself.

    A lost field is only warned of, since programs rely on it to pass a subclass or to keep a field out of the queue.
    """
    refusals = []
    for convert in (_BY_ALIAS, _BY_NAME):
        try:
            text = encode_payload(payload, convert)
            arrived = parse_payload(text, model)
            changes = list(_changes(payload, arrived, "payload", False, False))
            if change := next((each for each in changes if not isinstance(each, _Loss)), None):
                raise invalid(change)
        except EnqueueError as error:
            refusals.append(error)
        else:
            if changes:
                warnings.warn(f"{'; '.join(changes[:10])}.", stacklevel=2)
            if isinstance(payload, dict) and isinstance(arrived, BaseModel):
                _warn_of_ignored_keys(payload, arrived)
            return text
    raise refusals[0]


def encode_unchecked(payload: Any) -> str:
    return encode_payload(payload, _BY_ALIAS)


def encode_for_a_stranger(payload: Any) -> str:
    """For a job type that this process does not know. Its handler may take the same model, or read the JSON."""
    text = encode_payload(payload)
    if type(payload) is dict or not isinstance(payload, BaseModel) or not (change := _change_in(payload, text)):
        return text
    under_both_names = encode_payload(_merge(json.loads(text), _BY_NAME(payload)))
    if not _change_in(payload, under_both_names):
        return under_both_names
    warnings.warn(f"If the handler takes a {type(payload).__name__}: {change}", stacklevel=2)
    return text


def _change_in(payload: BaseModel, text: str) -> str | None:
    try:
        return next(_changes(payload, payload.model_validate_json(text), "payload", False, True), None)
    except ValidationError as error:
        return f"payload.{'.'.join(map(str, error.errors()[0]['loc']))}: {error.errors()[0]['msg']}"


def _merge(first: Any, second: Any) -> Any:
    if isinstance(first, dict) and isinstance(second, dict):
        return second | {key: _merge(value, second.get(key)) for key, value in first.items()}
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        return list(map(_merge, first, second))
    return first


def _dump(arguments: dict[str, Any], model: TypeAdapter[Any], by_alias: bool) -> Any:
    dump = partial(model.dump_python, mode="json", by_alias=by_alias, round_trip=True, warnings=False)
    dumped: dict[str, Any] = {}
    for name, value in arguments.items():
        if where := secret_at(value, f"payload.{name}"):
            raise invalid(where)
        try:
            dumped |= dump({name: value})
        except (PydanticSerializationError, TypeError, ValueError, AttributeError) as error:
            raise invalid(f"payload.{name}: {error}") from None
    return dumped


def _changes(given: Any, arrived: Any, path: str, strict: bool, exact: bool) -> Iterator[str]:
    """`exact` compares plain JSON values too. `strict` also wants containers and models of the same class."""
    if type(given) in _SCALARS:
        if exact and given != arrived:
            yield _describe(given, arrived, path)
    elif type(given) in LEAVES:
        if not _equal(given, arrived):
            yield _describe(given, arrived, path)
    elif strict and not _same_kind(given, arrived):
        yield _describe(given, arrived, path)
    elif (fields := fields_of(given)) is not None:
        # A handler that asks for no model here gets the model's JSON.
        if (others := fields_of(arrived)) is not None:
            for name, value in fields.items():
                if name not in others:
                    yield _Loss(f"{path}.{name} would be dropped, since {type(arrived).__name__} has no such field")
                elif not _is_untouched_default(given, name, value):
                    changes = _changes(value, others[name], f"{path}.{name}", strict, True)
                    if not _is_excluded(given, name, value):
                        yield from changes
                    elif any(changes):
                        yield _Loss(f"{path}.{name} would be dropped, since it is excluded")
            if strict and isinstance(given, BaseModel):
                yield from _changes_in_private(given, arrived, path)
    elif strict and isinstance(arrived, OrderedDict):
        yield f"{path} would lose its order, which PostgreSQL does not keep. Pass a list of pairs"
    elif isinstance(given, Mapping):
        yield from _changes_in_mapping(given, arrived, path, strict, exact)
    elif isinstance(given, list | tuple | deque):
        if isinstance(arrived, list | tuple | deque) and len(given) == len(arrived):
            for place, (item, other) in enumerate(zip(given, arrived, strict=True)):
                yield from _changes(item, other, f"{path}.{place}", strict, exact)
        elif exact:
            yield _describe(given, arrived, path)
    elif not (_equal(given, arrived) or (not exact and isinstance(given, str | int | float))):
        yield _describe(given, arrived, path)


def _changes_in_mapping(given: Mapping[Any, Any], arrived: Any, path: str, strict: bool, exact: bool) -> Iterator[str]:
    others = arrived if isinstance(arrived, Mapping) else None if exact else fields_of(arrived)
    if others is None:
        if exact:
            yield _describe(given, arrived, path)
        return
    for key, value in given.items():
        if key in others:
            if type(value) not in LEAVES or value != others[key]:
                yield from _changes(value, others[key], f"{path}.{key}", strict, exact)
        elif exact:
            yield f"{path}.{key} would not arrive under that key. JSON's keys are text, unless an annotation says more"


def _changes_in_private(given: BaseModel, arrived: BaseModel, path: str) -> Iterator[str]:
    others = arrived.__pydantic_private__ or {}
    for name, value in (given.__pydantic_private__ or {}).items():
        if name not in others or not _equal(value, others[name]):
            yield f"{path}.{name} is private, so its value would not arrive"


def _same_kind(given: Any, arrived: Any) -> bool:
    if type(given) is type(arrived):
        return True
    if fields_of(given) is not None:
        return False
    return all(isinstance(given, kind) == isinstance(arrived, kind) for kind in (list, tuple, Mapping))


def _is_excluded(owner: Any, name: str, value: Any) -> bool:
    field = getattr(type(owner), "__pydantic_fields__", {}).get(name)
    only_if = getattr(field, "exclude_if", None)
    return field is not None and bool(field.exclude or (only_if and only_if(value)))


def _is_untouched_default(owner: Any, name: str, value: Any) -> bool:
    """pydantic does not convert a default, so `folder: Path = "/tmp"` is text until it has travelled."""
    if isinstance(owner, BaseModel):
        field = type(owner).model_fields.get(name)
        return field is not None and name not in owner.model_fields_set and _equal(value, field.default)
    return any(field.name == name and field.default is value for field in dataclasses.fields(owner))


def _equal(given: Any, arrived: Any) -> bool:
    # In the hour that a clock change repeats, Python calls no two times of different zones equal.
    if isinstance(given, datetime) and isinstance(arrived, datetime) and given.tzinfo and arrived.tzinfo:
        with suppress(OverflowError):
            return given.astimezone(UTC) == arrived.astimezone(UTC)
    # A class that only its model knows how to write, and that has no equality, is taken on trust.
    compare: object = type(given).__eq__
    if type(given) is type(arrived) and compare is vars(object)["__eq__"] and not isinstance(given, Enum):
        return True
    try:
        return bool(given == arrived)
    except (TypeError, ValueError):  # An array, which compares item by item.
        return bool(to_jsonable_python(given, fallback=list) == to_jsonable_python(arrived, fallback=list))


def _describe(given: Any, arrived: Any, path: str) -> str:
    if isinstance(given, SECRETS):
        return str(secret_at(given, path))
    was, becomes = type(given).__name__, type(arrived).__name__
    if was == becomes:
        return f"{path} would arrive with another value. Look for an alias, an exclusion or a validator that changes it"
    return f"{path} is given as {was} and would arrive as {becomes}. Make the value and its annotation agree"


def _warn_of_ignored_keys(payload: dict[Any, Any], arrived: BaseModel) -> None:
    if len(arrived.model_fields_set) < len(payload):
        fields = type(arrived).model_fields
        known = {*fields, *(arrived.model_extra or ()), *(str(field.validation_alias) for field in fields.values())}
        if ignored := [f"payload.{key}" for key in payload if key not in known]:
            warnings.warn(f"{type(arrived).__name__} has no field for {', '.join(ignored)}.", stacklevel=2)
