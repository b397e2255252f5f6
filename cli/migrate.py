"""`tickwell migrate`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tickwell.settings import load_settings
from tickwell.storage.migrate import Progress, pending_sql
from tickwell.storage.migrate import migrate as apply_migrations
from tickwell.values.terminal import defuse


def migrate(*, sql: bool = False) -> None:
    """Create or upgrade the schema. It is safe to run on every deploy, from any number of places.

    Parameters
    ----------
    sql
        Change nothing, and print what would be run on this database, as a script for psql.
    """
    dsn = load_settings().dsn
    if sql:
        print(pending_sql(dsn) or "-- The schema is up to date.")
        return
    with _progress() as progress:
        applied = apply_migrations(dsn, progress)
    plural = "" if len(applied) == 1 else "s"
    print(
        f"Applied {len(applied)} migration{plural}: {', '.join(applied)}." if applied else "The schema is up to date."
    )


@contextmanager
def _progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("Connecting") as status:
        yield lambda message: status.update(Text(defuse(message)))
