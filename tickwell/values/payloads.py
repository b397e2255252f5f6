"""Turning a payload into JSON that PostgreSQL can hold, within the limits."""

import dataclasses
import json
import math
import re
from _json import encode_basestring, make_encoder
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import to_jsonable_python

from tickwell.errors import EnqueueError

MAX_BYTES = 128 * 1024
MAX_DEPTH = 10
MAX_KEYS = 500

# An escaped NUL, as opposed to a backslash followed by the letters u0000.
ESCAPED_NUL = re.compile(r"(?<!\\)((?:\\\\)*)\\u0000")
UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


def _model_as_json(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", by_alias=True, round_trip=True)
    if dataclasses.is_dataclass(value):
        return to_jsonable_python(value, by_alias=True)
    raise TypeError(f"{type(value).__name__} is not JSON")


# The C encoder behind `json.dumps`, which builds one on every call and so takes twice as long on a small payload.
# Compact, with no escaping to ASCII, no check for cycles, and no NaN.
_encode = make_encoder(None, _model_as_json, encode_basestring, None, ":", ",", False, False, False)


def encode_payload(payload: Any) -> str:
    """Return compact JSON, or raise EnqueueError. None stands for the empty object."""
    if payload is None:
        return "{}"
    try:
        text = "".join(_encode(payload, 0))
        size = len(text) if text.isascii() else len(text.encode())
    except RecursionError:
        raise _too_large(f"nests more than {MAX_DEPTH} levels deep") from None
    except (TypeError, ValueError) as error:
        raise _invalid(_find_unstorable(payload, "payload") or f"payload: {error}") from None
    if size > MAX_BYTES:
        raise _too_large(f"is {size:,} bytes, over the limit of 128 KB")
    if "\\u0000" in text and ESCAPED_NUL.search(text):
        raise _invalid(_find_unstorable(json.loads(text), "payload") or "payload holds NUL")
    # Counting punctuation overestimates, so most payloads need no walk.
    if len(text) > 2 * MAX_DEPTH and (text.count("{") + text.count("[") > MAX_DEPTH or text.count(":") > MAX_KEYS):
        _check_shape(json.loads(text))
    return text


def parse_payload(text: str, model: TypeAdapter[Any]) -> Any:
    """Validate JSON against a job type's model, or raise EnqueueError naming the fields."""
    try:
        return model.validate_json(text)
    except ValidationError as error:
        problems = [
            f"{'.'.join(map(str, ('payload', *problem['loc'])))}: {problem['msg']}" for problem in error.errors()
        ]
        raise _invalid("; ".join(problems[:10])) from None


def _check_shape(payload: Any) -> None:
    level, depth, keys = [payload], 0, 0
    while containers := [value for value in level if isinstance(value, dict | list)]:
        depth += 1
        keys += sum(len(value) for value in containers if isinstance(value, dict))
        if depth > MAX_DEPTH:
            raise _too_large(f"nests more than {MAX_DEPTH} levels deep")
        if keys > MAX_KEYS:
            raise _too_large(f"has more than {MAX_KEYS} keys")
        level = [item for value in containers for item in (value.values() if isinstance(value, dict) else value)]


def _find_unstorable(value: Any, path: str, depth: int = 0) -> str | None:
    if isinstance(value, str):
        return f"{path} holds NUL or a lone surrogate, which PostgreSQL refuses" if UNSTORABLE.search(value) else None
    if isinstance(value, float) and not math.isfinite(value):
        return f"{path} is {value}, which JSON cannot hold"
    if value is None or isinstance(value, int | float) or depth > MAX_DEPTH:
        return None
    if isinstance(value, dict):
        children = [(f"a key of {path}", key) for key in value] + [
            (f"{path}.{key}", item) for key, item in value.items()
        ]
    elif isinstance(value, list | tuple):
        children = [(f"{path}.{place}", item) for place, item in enumerate(value)]
    else:
        try:
            children = [(path, _model_as_json(value))]
        except (TypeError, ValueError) as error:
            return f"{path}: {error}"
    return next(filter(None, (_find_unstorable(item, where, depth + 1) for where, item in children)), None)


def _too_large(problem: str) -> EnqueueError:
    return EnqueueError(
        f"The payload {problem}. Store the data elsewhere and enqueue its id.", code="PAYLOAD_TOO_LARGE"
    )


def _invalid(problem: str) -> EnqueueError:
    return EnqueueError(f"Invalid payload: {problem}.", code="PAYLOAD_INVALID")
