"""YAML with no surprises: `no`, `12:30`, `0123` and dates stay text, and a repeated key is an error."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import yaml

from tickwell.values.textfiles import bad_line, bad_syntax

_DEEPEST = 20
# Other tools' files may hold schemas.
_DEEPEST_FOREIGN = 150
_MOST_ALIASED_VALUES = 5_000_000
_ADVICE = {r":\s+[*@]": " Put a value that starts with * or @ in quotes.", r"^ *\t": " Indent with spaces, not tabs."}

_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Base):  # type: ignore[misc]
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _kind, _pattern, _first in [
    ("bool", "(?i:true|false)", "tTfF"),
    ("int", "-?(0|[1-9][0-9]{0,999})", "-0123456789"),
    ("float", r"-?[0-9]+\.[0-9]+([eE][-+][0-9]+)?", "-0123456789"),
    ("null", "~|null|Null|NULL|", ["~", "n", "N", ""]),
    ("merge", "<<", "<"),
]:
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_kind}", re.compile(f"({_pattern})$"), list(_first))


def load_yaml(path: Path, text: str) -> tuple[Any, list[int]]:
    """The document, and the line on which each item of a top-level list starts."""
    with _naming_the_line(path, text):
        lines = _survey(text, _DEEPEST)
        return yaml.load(text, _Loader), lines


def load_yaml_documents(path: Path, text: str) -> list[Any]:
    with _naming_the_line(path, text):
        _survey(text, _DEEPEST_FOREIGN)
        return list(yaml.load_all(text, _Loader))


@contextmanager
def _naming_the_line(path: Path, text: str) -> Iterator[None]:
    try:
        yield
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        written = text.split("\n")[min(line, text.count("\n"))]
        advice = "".join(advice for pattern, advice in _ADVICE.items() if re.search(pattern, written))
        raise bad_syntax(path, text, line + 1, f"{error.problem}.{advice}") from None
    except (yaml.YAMLError, ValueError) as error:
        line = text.count("\n", 0, getattr(error, "position", 0))
        raise bad_line(path, line + 1, f"{str(error).splitlines()[0]}.") from None


def _survey(text: str, deepest: int) -> list[int]:
    """Also refuses what would exhaust the loader: deep nesting, and aliases that multiply."""
    lines = []
    sizes: dict[str | None, int] = {}
    open_collections: list[tuple[Any, int]] = []
    values = aliased = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.NodeEvent):
            if len(open_collections) == 2 and isinstance(open_collections[1][0], yaml.SequenceStartEvent):
                lines.append(event.start_mark.line + 1 if event.start_mark else 0)
            copied = sizes.get(event.anchor, 0) if isinstance(event, yaml.AliasEvent) else 0
            values, aliased = values + copied + 1, aliased + copied
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event, values))
        elif isinstance(event, yaml.CollectionEndEvent):
            start, values_before = open_collections.pop()
            sizes[start.anchor] = values - values_before
        if len(open_collections) > deepest or aliased > _MOST_ALIASED_VALUES:
            mark: Any = event.start_mark
            raise yaml.MarkedYAMLError(problem="this nests too deeply", problem_mark=mark)
    return lines


def dump_yaml(document: Any) -> str:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(document, Dumper=dumper, sort_keys=False, allow_unicode=True)
