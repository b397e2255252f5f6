"""Nothing that was offered goes away, and nothing is offered by accident."""

import asyncio
import inspect
import re
import subprocess
import sys
from pathlib import Path

from tests.harness import Db
from tests.harness.release import ROOT, released_file
from tickwell import AsyncClient

HERE = Path(__file__).parent


def surface(python):
    done = subprocess.run([python, "-P", HERE / "surface.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def recorded():
    return (HERE / "surface.txt").read_text().splitlines()


def sql_surface(manual, db):
    """What docs/sql.md lists, with the types that the database gives it."""
    functions, tables = manual.split("## Tables")
    lines = set()
    for row in re.findall(r"^\| (`.*?) \|", functions, re.MULTILINE):
        for name in re.findall(r"`(\w+)\(", row):
            arguments, result = db.row(
                "select pg_get_function_arguments(f), pg_get_function_result(f) from to_regproc(%s) as f",
                (f"tickwell.{name}",),
            )
            lines |= {f"{name} -> {result}", *(f"{name} #{n} {each}" for n, each in enumerate(arguments.split(", ")))}
    for table, columns in re.findall(r"^\| `(\w+)`[^|]*\| `(\w+, [^`]*)`", tables, re.MULTILINE):
        for column in columns.split(", "):
            kind = db.value(f"select pg_typeof((select {column} from tickwell.{table} limit 0))::text")
            lines.add(f"{table}.{column} {kind}")
    return lines


def test_the_surface_is_as_recorded():
    assert surface(sys.executable) == recorded()


def test_all_that_the_release_offered_is_still_there(release):
    offered, present = surface(release), set(recorded())
    assert len(offered) > 1000
    # An argument may have gained a default.
    assert [line for line in offered if not {line, f"{line[:-1]}=)"} & present] == []


def test_the_public_sql_of_the_release_is_still_there(old_cluster, db):
    with Db(old_cluster.env["DATABASE_URL"]) as old:
        offered = sql_surface(released_file("docs/sql.md"), old)
    assert len(offered) > 60
    assert offered - sql_surface((ROOT / "docs/sql.md").read_text(), db) == set()


def test_the_async_client_has_every_blocking_method_with_its_signature(client):
    twin = AsyncClient.sharing(client)
    for name in ("jobs", "queues", "schedules"):
        for method_name, method in inspect.getmembers(getattr(client, name), inspect.ismethod):
            if not method_name.startswith("_"):
                awaited = getattr(getattr(twin, name), method_name)
                assert inspect.iscoroutinefunction(awaited)
                assert inspect.signature(awaited) == inspect.signature(method)
    assert asyncio.run(twin.queues.pause(name="mail")) is True
