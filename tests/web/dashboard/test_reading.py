"""Job types' figures, the search for jobs, and watched schedules, as the web server shows them."""

import html
import random
import re
import statistics

import pytest

from tests.web.dashboard.conftest import FULL, READ_ONLY
from tickwell.web import metrics
from tickwell.web.dashboard import job_search

PING, MASKED = "https://monitor.example/0123-4567", "https://monitor.example/***"


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.raise_for_status().text)).split())


def ids_on(page):
    return list(map(int, re.findall(r'href="/jobs/(\d+)"', page.raise_for_status().text)))


def post(web, address, **form):
    token = re.search(r'name="csrf_token" value="(\w+)"', web.get("/audit").text)[1]
    return web.post(address, data={"csrf_token": token, **form})


def count_endings(db):
    db.execute("select tickwell.hold_lease('node', '1 hour', null)")
    while db.value("select tickwell.count_endings('node', 1, '0', 30)"):
        pass


def test_a_job_types_figures_are_those_of_its_jobs(visitor, db, client):
    seconds = [random.Random(n).lognormvariate(0, 1) for n in range(180)]
    db.execute(
        """
        insert into tickwell.job_queue (job_type, queue, status, started_at, finished_at)
        select 'render', 'media', 'done', at - make_interval(secs => seconds), at
        from unnest(%s::float8[]) with ordinality as job (seconds, n),
            lateral (select now() - n * interval '10 s') as t (at)
        """,
        (seconds,),
    )
    db.execute(
        "insert into tickwell.failed_attempts"
        " select -n, 1, 1, now() - interval '1 s', now(), 'render', 'media', 'w', 'X', 'x'"
        " from generate_series(1, 20) as n"
    )
    db.execute(
        "insert into tickwell.job_queue (job_type, queue, run_at, held_for) values"
        " ('render', 'media', now() - interval '7 min', null), ('render', 'media', now() - interval '9 min', 'org=1'),"
        " ('render', 'media', now() + interval '1 hour', null), ('mail', 'default', now(), null)"
    )
    count_endings(db)
    web, seconds = visitor(FULL), seconds + [1] * 20
    for window in ("1h", "24h", "7d"):
        page = words(web.get("/queues", params={"queue": "media", "job_type": "render", "window": window}))
        assert "Waiting 2 Oldest wait 9m" in page and "Failing 10 %" in page
        for name, truth in (("Median", statistics.median(seconds)), ("p95", sorted(seconds)[189])):
            amount, unit = re.search(rf"{name} ([\d.]+)(m?s)", page).groups()
            assert float(amount) / (1000 if unit == "ms" else 1) == pytest.approx(truth, rel=0.08)
    assert re.search(r"render media 2 9m 0 3\.[34]/min 10 % .* mail default 1 ", words(web.get("/queues")))
    assert "mail" not in words(web.get("/queues?search=MED"))

    post(web, "/queues/pause", queue="media")
    assert "media paused" in words(web.get("/queues")) and "Resume" not in words(visitor(READ_ONLY).get("/queues"))
    post(web, "/queues/resume", queue="media")
    assert not any(queue.paused for queue in client.queues.list())
    for bad in ("window=1y", "order=up", "page=0", "queue=%00&job_type=a"):
        assert web.get(f"/queues?{bad}").status_code == 400


def test_the_jobs_page_opens_on_what_ran(visitor, app, work):
    app.job(name="ran")(lambda job: None)
    old, new = app.client.enqueue("ran", delay="1h").id, app.client.enqueue("ran").id
    work()
    app.client.jobs.retry(old)
    work()
    coming = [app.client.enqueue("coming", delay="1m").id for _ in range(60)]
    page = visitor(FULL).get("/jobs")
    assert ids_on(page) == [old, new, *coming[::-1][:48]] and "All pending jobs" in page.text


def test_the_jobs_page_finds_a_parents_children_and_gives_a_suspended_job_no_time(visitor, app, work):
    child = app.job(name="child", queue="elsewhere")(lambda job: None)
    parent = app.job(name="parent")(lambda job: job.gather("all", [child.new_job(), child.new_job()])).enqueue().id
    work(queues=["default"])
    web = visitor(FULL)
    assert ids_on(web.get("/jobs", params={"parent": parent})) == [parent + 2, parent + 1]
    assert parent in ids_on(page := web.get("/jobs")) and "9999-" not in page.text
    assert web.get("/jobs?parent=x").status_code == 400


def test_a_bounded_search_says_so_and_its_pages_miss_nothing(visitor, db, monkeypatch):
    for name, size in {"PAGE": 7, "LONGEST_WALK": 40, "LARGEST_SET": 30}.items():
        monkeypatch.setattr(job_search, name, size)
    db.execute("""
        insert into tickwell.job_queue
            (job_type, org, status, runs, error_code, started_at, finished_at, locked_by, locked_until)
        select case when n % 47 = 0 then 'rare' else 'common' end, case when n % 13 = 0 then 'small' else 'large' end,
               status, 1, case when status in ('dead', 'failed', 'skipped') then 'X' end, at,
               case when status in ('done', 'dead', 'skipped') then at end,
               case when status = 'running' then 'w' end, case when status = 'running' then now() end
        from generate_series(1, 300) as n, lateral (select now() - n * 37 % 29 * interval '1 min') as t (at),
            lateral (select ('{done,done,done,dead,failed,pending,pending,running}'::text[])[1 + n % 8]) as s (given),
            lateral (select case when n % 100 = 0 then 'skipped' else given end) as u (status)
    """)
    db.execute(
        "insert into tickwell.failed_attempts select id, 1, 1, started_at, started_at, job_type, queue, 'w', 'X', 'x'"
        " from tickwell.job_queue where status in ('failed', 'dead')"
    )
    web = visitor(FULL)
    assert "stopped early" in web.get("/jobs?job_type=none").text
    assert "stopped early" not in web.get("/jobs?job_type=none&org=small").text
    for search in (
        *({"job_type": "rare"}, {"org": "small"}, {"org": "large", "job_type": "rare"}, {"error_code": "X"}),
        *({"status": status} for status in ("dead", "failed", "skipped", "running", "pending")),
        {"status": "pending", "job_type": "rare"},
    ):
        found, page = [], web.get("/jobs", params=search)
        while True:
            found += ids_on(page)
            if not (link := re.search(r'href="([^"]+)">(Older jobs|Search further)', page.text)):
                break
            page = web.get(html.unescape(link[1]))
        matching = "select id from tickwell.job_queue where " + " and ".join(f"{name} = %({name})s" for name in search)
        ran = db.column(
            f"{matching} and status <> 'pending' order by started_at desc, id desc",
            search,
        )
        pending = db.column(f"{matching} and status = 'pending' order by 1 desc", search)
        assert found[: len(ran)] == ran, search
        assert found[len(ran) :] == (pending if "status" in search else pending[: len(found) - len(ran)]), search
    for bad in ("after=x", "after=1_2_3", "after=99999999999999999999_1", "status=lost", "org=%00"):
        assert web.get(f"/jobs?{bad}").status_code == 400


def test_no_page_or_route_shows_a_monitors_address_and_saving_keeps_it(visitor, client):
    web = visitor(FULL)
    web.headers["authorization"] = f"Bearer {FULL}"
    definition = {"name": "export", "type": "export", "cron": "@daily", "alertAfter": "30m", "ping": PING}
    answers = [web.post("/api/schedules", json=definition), web.post("/api/schedules/export/resume")]
    for address in ("/api/schedules", "/api/schedules/export", "/api/audit", "/audit", "/schedule?name=export"):
        answers.append(web.get(address))
    answers.append(exported := web.get("/api/schedule-set"))
    assert all(MASKED in each.text and "0123" not in each.text for each in answers)
    assert web.put("/api/schedule-set", json=exported.json()).json()["changes"] == []

    form = {"existing": "", "name": "export", "job_type": "export", "cron": "@hourly"}
    for fields, expected in [({}, (1800, PING)), ({"ping": MASKED, "alert_after": "1h"}, (3600, PING))]:
        assert post(web, "/schedules/save", **form, **fields).status_code == 303
        assert ((saved := client.schedules.get("export")).alert_after, saved.ping) == expected
    cleared = web.patch("/api/schedules/export", json={"ping": None, "alertAfter": None}).json()
    assert (cleared["ping"], cleared["alertAfter"]) == (None, None)


def test_an_overdue_schedule_shows_everywhere_and_series_are_bounded(visitor, client, db, tickwell, monkeypatch):
    monkeypatch.setattr(metrics, "_MOST_SCHEDULES", 2)
    for name in ("a", "b", "unwatched", "z"):
        client.schedules.create(name, "export", "@daily", alert_after=None if name == "unwatched" else "30m")
        client.schedules.trigger(name)
    db.execute(
        "update tickwell.job_queue set status = 'done',"
        " started_at = '2020-01-01Z', finished_at = '2020-01-01 00:01:30Z'"
    )
    count_endings(db)
    db.execute("update tickwell.schedules set overdue = true, watched_tick = now() - interval '3 h' where name = 'z'")
    web = visitor(FULL)
    assert "The schedule z is overdue The tick of 3h ago has not run." in words(web.get("/"))
    assert re.findall(r"name=(\w+)", web.get("/schedules?overdue=1").text) == ["z"]
    page = words(web.get("/schedule?name=z"))
    assert "It should have succeeded within 30m" in page and "median 90s, longest 90s" in page
    assert "The schedule z is overdue" in tickwell("status")[1]
    scraped = web.get("/metrics", headers={"authorization": f"Bearer {FULL}"}).text
    assert {name: float(value) for name, value in re.findall(r"(?m)^tickwell_(schedule\S+) (.*)", scraped)} == {
        "schedules_broken": 0,
        "schedules_overdue": 1,
        "schedules_capped": 1,
        'schedule_overdue{schedule="z"}': 1,
        'schedule_overdue{schedule="a"}': 0,
        'schedule_last_success_timestamp_seconds{schedule="z"}': 1577836890,
        'schedule_last_success_timestamp_seconds{schedule="a"}': 1577836890,
    }
