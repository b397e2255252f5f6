"""The schema as files: numbered migrations for tables, and `functions/` for what has one current definition."""

import hashlib
import re
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable

# Raise it with the first change to `functions/` after a release. `migrate` never replaces a set of a higher number.
FUNCTION_SET_NUMBER = 1

_CONCURRENT = re.compile(
    r"^(?:create(?: unique)?|drop) index concurrently (?:if exists tickwell\.)?(\w+)", re.MULTILINE
)
_CLEARS_AWAY = re.compile(r"^drop (?:index concurrently|function)\b", re.MULTILINE)


@dataclass(frozen=True)
class Migration:
    version: int
    name: str
    sql: str

    @property
    def concurrent_index(self) -> str | None:
        """The index that it builds or drops outside a transaction. Such a file has that one statement."""
        return match[1] if (match := _CONCURRENT.search(self.sql)) else None

    @property
    def clears_away(self) -> bool:
        """Whether it drops what the former functions used. Such a file does nothing else."""
        return _CLEARS_AWAY.search(self.sql) is not None


@dataclass(frozen=True)
class FunctionSet:
    """Every function, view and trigger."""

    number: int
    sql: str

    @property
    def name(self) -> str:
        return f"functions_{self.number}"

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.sql.encode()).hexdigest()


@cache
def migrations() -> list[Migration]:
    texts = _read(files(__name__))
    return [Migration(int(name.partition("_")[0]), name, sql) for name, sql in texts.items()]


@cache
def function_set() -> FunctionSet:
    """The topics go in by name. So a view, or a body that is not quoted, may use only its own topic's functions."""
    return FunctionSet(FUNCTION_SET_NUMBER, "\n\n".join(_read(files(__name__) / "functions").values()))


def _read(folder: Traversable) -> dict[str, str]:
    found = sorted((file for file in folder.iterdir() if file.name.endswith(".sql")), key=lambda file: file.name)
    return {file.name.removesuffix(".sql"): file.read_text(encoding="utf-8") for file in found}
