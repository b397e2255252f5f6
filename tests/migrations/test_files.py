"""The SQL files: what is released stays, and everything else has one definition."""

import hashlib
import re
from pathlib import Path

from tickwell.migrations import function_set, migrations

IN_THE_DATABASE = """
    select 'function', proname from pg_proc where pronamespace = 'tickwell'::regnamespace and proname <> 'function_set'
    union all select 'view', viewname from pg_views where schemaname = 'tickwell'
    union all select 'trigger', tgname from pg_trigger where not tgisinternal
"""


def test_versions_are_numbered_without_gaps_or_repeats():
    assert [migration.version for migration in migrations()] == list(range(1, len(migrations()) + 1))


def test_nothing_released_has_changed():
    present = {f"{each.name}.sql": hashlib.sha256(each.sql.encode()).hexdigest() for each in migrations()}
    present[function_set().name] = function_set().digest
    released = [line.split() for line in Path(__file__).with_name("released.sha256").read_text().splitlines()]
    superseded = {f"functions_{number}" for number in range(function_set().number)}
    assert released and {name for digest, name in released if present.get(name) != digest} <= superseded


def test_each_function_view_and_trigger_has_one_current_definition(db):
    definition = r"^create (?:or replace|constraint) (function|view|trigger) (?:tickwell\.)?(\w+)"
    defined = re.findall(definition, function_set().sql, re.M)
    assert sorted(defined) == sorted(db.rows(IN_THE_DATABASE))


def test_migrations_since_the_first_release_define_no_function_and_block_no_writes_to_build_an_index():
    for migration in migrations()[12:]:
        sql = re.sub(r"--.*", "", migration.sql)
        defined = re.findall(r"create (?:or replace )?(?:function|view|trigger) ([\w.]+)", sql)
        # That one replaces a released body, which would stop its migration.
        assert defined == (["tickwell.definition"] if migration.version == 23 else []), migration.name
        new_tables = re.findall(r"create table tickwell\.(\w+)", sql)
        assert set(re.findall(r"create (?:unique )?index \w+\s+on tickwell\.(\w+)", sql)) <= set(new_tables)
        assert migration.concurrent_index is None or sql.count(";") == 1, migration.name


def test_no_unquoted_body_stands_in_the_way_of_a_new_column(db):
    """PostgreSQL 15.20 refuses a column with a default if such a function uses the table's row type."""
    users_of_row_types = """
        select p.proname from pg_proc p
        join pg_depend d on d.classid = 'pg_proc'::regclass and d.objid = p.oid and d.refclassid = 'pg_type'::regclass
        join pg_type t on t.oid = d.refobjid
        where p.pronamespace = 'tickwell'::regnamespace and p.prosqlbody is not null and t.typtype = 'c'
    """
    assert db.column(users_of_row_types) == []
