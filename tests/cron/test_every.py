import random
from datetime import UTC, datetime, timedelta
from itertools import islice

import pytest
from starlette.testclient import TestClient

from tickwell import Cron
from tickwell.scheduler import run_once
from tickwell.settings import load_settings
from tickwell.web.app import create_app

TOKEN = "full-token-0123456789"


def at(seconds):
    return datetime.fromtimestamp(seconds, UTC)


def test_ticks_are_the_multiples_of_the_interval_in_every_zone():
    chance = random.Random(1)
    for _ in range(200):
        size, start = chance.randint(1, 300), chance.choice([-500, 1_806_195_000]) + chance.randrange(1000) / 2
        cron = Cron(f"@every {size}s", chance.choice(["UTC", "Europe/Berlin", "Asia/Kathmandu"]))
        multiples = [second for second in range(int(start) - 400, int(start) + 1000) if second % size == 0]
        assert list(islice(cron.ticks_after(at(start)), 3)) == [at(each) for each in multiples if each > start][:3]
        assert cron.last_before(at(start)) == at(max(each for each in multiples if each < start))
        assert cron.count_between(at(start), at(start + 600)) == sum(start <= each < start + 600 for each in multiples)
        assert cron.count_between(at(start + 600), at(start)) == 0


@pytest.mark.parametrize("text", ["@every 66m", " @EVERY\t1h6m ", "@every 1h 6m", "@every 1.1h", "@every 3960"])
def test_spellings_of_one_interval(text):
    assert Cron(text).next_after(at(0)) == at(3960)


def test_the_end_of_time_is_an_error_like_any_other():
    with pytest.raises(ValueError, match="no tick after"):
        Cron("@every 1000w").next_after(datetime(9999, 10, 1, tzinfo=UTC))


def test_every_door_takes_it(app, work, db, dsn, tickwell, tmp_path):
    app.name = "shop"
    app.job(name="code", cron="@every 20s")(lambda: None)
    work()
    app.client.schedules.create("python", "t", "@every 20s")
    db.execute("insert into tickwell.schedules (name, job_type, cron) values ('sql', 't', '@every 20s')")
    assert tickwell("schedules", "create", "command", "t", "@every 20s")[0] == 0
    (tmp_path / "s.yaml").write_text("schedules:\n  - {name: file, job_type: t, cron: '@every 20s'}\n")
    assert tickwell("schedules", "apply", "s.yaml")[0] == 0
    settings = load_settings(api_token=TOKEN)
    with TestClient(create_app(settings), headers={"Authorization": f"Bearer {TOKEN}"}) as web:
        web.post("/api/schedules", json={"name": "http", "type": "t", "cron": "@every 20s"}).raise_for_status()
        page = web.post("/login", data={"token": TOKEN, "next": "/schedules/new"}).text
        form = {"name": "page", "job_type": "t", "cron": "@every 20s"}
        form["csrf_token"] = page.split('name="csrf_token" value="')[1].split('"')[0]
        assert "Every 20 seconds" in web.post("/schedules/save", data=form).text

    run_once(settings)
    schedules = app.client.schedules.list()
    assert [each.description for each in schedules] == ["Every 20 seconds"] * 7
    for schedule in schedules:
        ticks = db.column("select scheduled_for from tickwell.job_queue where schedule = %s", (schedule.name,))
        assert len(ticks) >= 2 and {tick.timestamp() % 20 for tick in ticks} == {0}
    start = datetime(2026, 1, 1, tzinfo=UTC)
    assert app.client.schedules.backfill("sql", start, start + timedelta(minutes=1)).enqueued == 4
