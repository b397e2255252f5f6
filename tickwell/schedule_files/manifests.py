"""Finding the objects in a file of Kubernetes manifests."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tickwell.errors import InputError
from tickwell.schedule_files.plain_yaml import load_yaml_documents
from tickwell.values.textfiles import bad_syntax

_BETWEEN_JSON = re.compile(r"(?:\s|---)*")


def objects_in(path: Path, text: str) -> list[dict[str, Any]]:
    """Of YAML documents or JSON values, with every List unpacked."""
    try:
        is_json = path.suffix.lower() == ".json" or re.match(r'[\s\[]*\{\s*"', text)
        return list(_unpacked(path, _json_values(path, text) if is_json else load_yaml_documents(path, text), None))
    except RecursionError:
        raise InputError(f"{path} nests too deeply.") from None
    except InputError as error:
        if re.search(r"\{\{-?\s*(\.[A-Z]|include\b|range\b|if\b)", text):
            raise InputError(f"{error} If this is a Helm template, import what `helm template` prints.") from None
        raise


def _json_values(path: Path, text: str) -> list[Any]:
    values, offset = [], 0
    while (gap := _BETWEEN_JSON.match(text, offset)) and gap.end() < len(text):
        try:
            value, offset = json.JSONDecoder().raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            raise bad_syntax(path, text, error.lineno, f"this is not JSON: {error.msg}.") from None
        except ValueError:
            raise InputError(f"{path} holds too long a number.") from None
        values.append(value)
    return values


def _unpacked(path: Path, value: Any, kind: str | None) -> Iterator[dict[str, Any]]:
    if isinstance(value, list):
        for item in value:
            yield from _unpacked(path, item, kind)
    elif isinstance(value, dict) and isinstance(kind := value.get("kind", kind), str) and kind:
        if kind.endswith("List") and "items" in value:
            # The API server leaves the kind off the items of a CronJobList.
            yield from _unpacked(path, value["items"], kind.removesuffix("List"))
        else:
            yield value | {"kind": kind}
    elif value is not None:
        # Skipping it could lose a CronJob.
        raise InputError(f"{path} holds something with no kind, which starts with {str(value)[:60]!r}.")
