"""`tickwell schedules`."""


def test_the_commands_of_a_schedules_life(tickwell):
    assert tickwell("schedules", "create", "s", "report", "0 9 * * *", "--org", "acme", "--payload", '{"a": 1}')[0] == 0
    edited = tickwell("schedules", "edit", "s", "--timezone", "Asia/Tokyo", "--org", "", "--jitter", "1m", "--json")[1]
    assert (edited["timezone"], edited["org"], edited["jitter"], edited["payload"]) == (
        "Asia/Tokyo",
        None,
        60,
        {"a": 1},
    )
    assert tickwell("schedules", "pause", "s") == (0, "Paused s.\n")
    assert tickwell("schedules", "list")[1].splitlines()[1].split() == ["s", "At", "09:00", "Asia/Tokyo", "paused", "-"]
    assert tickwell("schedules", "resume", "s")[0] == 0
    assert tickwell("schedules", "trigger", "s", "--json") == (0, {"id": 1})
    backfill = ("schedules", "backfill", "s", "--from", "2026-01-01", "--to", "2026-01-03")
    assert tickwell(*backfill) == (2, "Ticks to run: 3. Ran already: 0.\ntickwell: Enqueue 3? Add --yes to go ahead.\n")
    assert tickwell(*backfill, "--yes", "--json")[1]["enqueued"] == 3
    assert tickwell("schedules", "delete", "s") == (0, "Deleted s.\n")
