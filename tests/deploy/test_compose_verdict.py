"""The verdict of deploy/compose/check, which itself needs Docker."""

from pathlib import Path

import pytest

TABLES = Path(__file__).parents[2] / "deploy/compose/ledger/tables.sql"


@pytest.mark.parametrize(
    ("damage", "count"),
    [
        ("delete from ledger where tick = '2030-01-01 00:00:09Z'", "ticks_missed"),
        ("insert into ledger (tick) values ('2030-01-01 00:00:03Z')", "ticks_doubled"),
        ("delete from ledger where number = 5", "jobs_lost"),
        ("insert into ledger (number) values (1)", "jobs_doubled"),
    ],
)
def test_one_wrong_row_fails_the_check(db, damage, count):
    db.execute(TABLES.read_text())
    assert db.value("select passed from verdict") is False
    db.execute("""
        update expected set first_tick = '2030-01-01 00:00:00Z', last_tick = '2030-01-01 00:00:09Z', jobs = 5;
        insert into ledger (tick) select generate_series(first_tick, last_tick, '1 second') from expected;
        insert into ledger (number) select generate_series(1, 5)
    """)
    assert db.value("select passed from verdict") is True
    db.execute(damage)
    assert db.row(f"select passed, {count} from verdict") == (False, 1)
