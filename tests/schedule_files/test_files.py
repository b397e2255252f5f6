"""The files that `tickwell schedules` reads and writes."""

import re
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tickwell.schedule_files.foreign import read_foreign

SAMPLES = Path(__file__).with_name("samples")
COUNT = "select count(*) from tickwell.schedules"
BACKUP = "backup-2b3aa809"
BASE_URL = ("--base-url", "https://example.com/")


def saved(name, text):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


def test_toml_and_yaml_say_the_same_and_applying_again_changes_nothing(tickwell, client):
    assert "+ digest" in tickwell("schedules", "apply", SAMPLES / "schedules.toml", "--dry-run")[1]
    assert client.schedules.list() == []
    tickwell("schedules", "apply", SAMPLES / "schedules.toml")
    assert client.schedules.pause("digest").starts_at == datetime(2027, 1, 1, tzinfo=UTC)
    assert tickwell("schedules", "apply", SAMPLES / "schedules.yaml") == (0, "Nothing to change.\n")


def test_apply_shows_edits_and_prunes_only_when_asked_and_never_codes_schedules(tickwell, client, db):
    client.schedules.create("sweep", "sweep", "@daily", jitter=90)
    client.schedules.create("old", "t", "@daily")
    db.execute("insert into tickwell.schedules (name, job_type, cron, app) values ('coded', 't', '@daily', 'shop')")
    output = tickwell("schedules", "apply", SAMPLES / "schedules.yaml")[1]
    assert '~ sweep\n    cron: "@daily" -> "*/5 * * * *"\n1 created, 1 edited, 0 deleted.' in output
    assert tickwell("schedules", "apply", SAMPLES / "schedules.yaml", "--prune")[1].startswith("- old\n")
    assert [each.name for each in client.schedules.list()] == ["coded", "digest", "sweep"]


@pytest.mark.parametrize("format", ["toml", "yaml"])
def test_export_round_trips(tickwell, client, db, format):
    payloads = [
        {},
        {"none": None},
        [1, "2", 3.5, True],
        {"a": {"b": [{"c": "no"}]}, "": "1e5\n[schedules]"},
        {"tiny": 1e-7},
        "0123",
    ]
    for n, payload in enumerate(payloads):
        options = {"paused": True, "grace": 1.5, "org": "null", "ends_at": datetime(2099, 1, 1, 0, 0, 0, 5, tzinfo=UTC)}
        client.schedules.create(f"s{n} 'é\"", "t", "@daily", payload=payload, **(options if n % 2 else {}))
    definitions = "select tickwell.definition(s) from tickwell.schedules as s order by name"
    before = db.column(definitions)
    file = saved(f"all.{format}", tickwell("schedules", "export", "--format", format)[1])
    assert tickwell("schedules", "apply", file, "--prune") == (0, "Nothing to change.\n")
    db.execute("delete from tickwell.schedules")
    tickwell("schedules", "apply", file)
    assert db.column(definitions) == before


def test_a_locale_without_a_character_escapes_it_and_still_exports_utf8(cluster, client):
    client.schedules.create("夜", "t", "@daily")
    latin = {"PYTHONIOENCODING": "latin-1"}
    assert "\\u591c" in cluster.run("schedules", "list", env=latin).stdout
    assert 'name = "夜"' in cluster.run("schedules", "export", env=latin).stdout


def test_a_user_crontab(tickwell, client, db):
    imported = tickwell("schedules", "import", SAMPLES / "crontab.txt", "--dry-run", "--json")[1]
    shared = {"env": {"GREETING": "hello world"}, "shell": "/bin/bash"}
    backup = {"command": "/usr/local/bin/backup --level=1 # not a comment", **shared}
    assert [(each["cron"], each["timezone"], each["job_type"], each["payload"]) for each in imported] == [
        ("30 2 * * *", "UTC", "command", backup),
        (
            "0 9 * * mon-fri",
            "Europe/Berlin",
            "command",
            {"command": "date +%F > /tmp/café", "stdin": "first\nsecond\n", **shared},
        ),
        ("@weekly", "Europe/Berlin", "command", backup),
    ]
    assert db.value(COUNT) == 0

    status, output = tickwell("schedules", "import", SAMPLES / "crontab.txt")
    assert (status, db.value(COUNT)) == (0, 3)
    assert "crontab.txt, line 3: MAILTO is left out" in output and "crontab.txt, line 7: @reboot is left out" in output
    client.schedules.edit(imported[0]["name"], overlap="skip", paused=True)
    assert "Nothing to change." in tickwell("schedules", "import", SAMPLES / "crontab.txt")[1]


def test_a_system_crontab_reports_its_users(tickwell, client):
    output = tickwell(
        "schedules", "import", saved("crontab", "17 *\t* * *\twww-data  cd / && run-parts /etc/cron.hourly"), "--system"
    )[1]
    assert "crontab, line 1: the command will run as the worker's user, and not as www-data." in output
    assert client.schedules.list()[0].payload == {"command": "cd / && run-parts /etc/cron.hourly"}


def backups(*times):
    return saved("crontab", "".join(f"{time} /opt/backup\n" for time in times))


def stored(client):
    return {each.name.removeprefix(BACKUP): (each.cron, each.paused) for each in client.schedules.list()}


def test_each_line_of_a_repeated_command_keeps_its_schedule_and_pause(tickwell, client):
    thursday, friday, sunday = "0 1 * * 4", "0 1 * * 5", "0 1 * * 0"
    # Under the names that the first release gave.
    for suffix, cron in [("", thursday), ("-2", friday), ("-3", sunday)]:
        payload = {"command": "/opt/backup"}
        client.schedules.create(BACKUP + suffix, "command", cron, payload=payload, paused=cron == friday)
    before = stored(client)

    assert "Nothing to change." in tickwell("schedules", "import", backups(sunday, friday, thursday))[1]
    output = tickwell("schedules", "import", backups(friday, sunday))[1]
    assert f"{BACKUP} ({thursday}) is no longer in the file" in output and stored(client) == before

    client.schedules.delete(BACKUP)
    names = tickwell("schedules", "import", backups("0 1 * * 1", sunday, "30 2 * * 5"), "--json")[1]
    assert [each["name"].removeprefix(BACKUP) for each in names] == ["", "-3", "-2"]
    assert stored(client) == {"": ("0 1 * * 1", False), "-2": ("30 2 * * 5", True), "-3": (sunday, False)}


def test_lines_that_differ_only_in_their_variables_keep_their_schedules(tickwell, client):
    lines = ["DB=a\n@daily /opt/backup\n", "DB=b\n@daily /opt/backup\n"]
    tickwell("schedules", "import", saved("crontab", "".join(lines)))
    assert "Nothing to change." in tickwell("schedules", "import", saved("crontab", "".join(lines[::-1])))[1]


def test_a_code_page_is_needed_only_outside_comments(tickwell):
    def commands(text, *options):
        file = saved("crontab", text.encode("cp1252"))
        imported = tickwell("schedules", "import", file, "--dry-run", "--json", *options)[1]
        return [each["payload"]["command"] for each in imported]

    assert commands("# Sauvegarde d'été\r\n  # 5 €\r\n@daily backup\r\n") == ["backup"]
    assert commands("@daily echo été €", "--encoding", "windows-1252") == ["echo été €"]
    assert "no text encoding" in tickwell("schedules", "import", "crontab", "--encoding", "klingon")[1]


@pytest.mark.parametrize(
    ("line", "note"),
    [
        ("*/10 * * * * * * /opt/poll", "* looks like a sixth time field"),
        ("0 0 9 * * MON-FRI /opt/poll", "MON-FRI looks like a sixth time field"),
        ("* * * * * www-data /opt/sweep", "starts with www-data. If that is a user"),
        ("@daily alice cd /srv && make", "starts with alice. If that is a user"),
        ("@daily tar cf $(date +%F).tar", "ends at the first %, after 'tar cf $(date +'"),
        (r"@daily tar cf $(date +\%F).tar", None),
        ("@daily php /srv/artisan schedule:run", None),
        ("@daily find /tmp -delete", None),
        ("@daily 7z a x", None),
    ],
)
def test_a_line_that_cron_takes_and_its_author_may_not_mean_gets_a_note(line, note):
    notes = read_foreign(Path("crontab"), "crontab", line).notes
    assert [note in each for each in notes] == ([True] if note else [])


def test_an_interval_in_a_crontab():
    (poll,) = read_foreign(Path("crontab"), "crontab", "@every 90m /opt/poll -q").definitions
    assert (poll["cron"], poll["payload"]) == ("@every 90m", {"command": "/opt/poll -q"})


def test_vercel_crons(tickwell):
    assert tickwell("schedules", "import", SAMPLES / "vercel.json")[0] == 2
    first, second = tickwell("schedules", "import", SAMPLES / "vercel.json", *BASE_URL, "--json")[1]
    assert second["name"] == first["name"] + "-2"
    assert (second["cron"], second["timezone"], second["job_type"]) == ("*/30 * * * 6", "UTC", "http")
    assert second["payload"] == {
        "url": "https://example.com/api/sync?full=1",
        "method": "GET",
        "headers": {"user-agent": "vercel-cron/1.0", "x-vercel-cron-schedule": "*/30 * * * 6"},
        "bearer_secret": "CRON",
    }


@pytest.mark.parametrize("sample", ["crontab.txt", "vercel.json", "cronjobs.yaml", "schedules.toml", "schedules.yaml"])
def test_files_as_people_save_them_give_the_same_result(tickwell, sample):
    text = (SAMPLES / sample).read_text(encoding="utf-8")
    command = ("apply",) if sample.startswith("schedules") else ("import", *BASE_URL)
    expected = tickwell("schedules", *command, SAMPLES / sample, "--dry-run", "--json")
    encodings = ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
    variants = [text.replace("\n", "\r\n").encode(encoding) for encoding in encodings]
    for variant in [*variants, text.rstrip(), text.replace("\n", "\r"), text.replace("\n", "  \n\n")]:
        assert tickwell("schedules", *command, saved(sample, variant), "--dry-run", "--json") == expected


GOOD_YAML = "schedules:\n  - {name: a, job_type: t, cron: '@daily'}\n"
GOOD_TOML = "[[schedules]]\nname = 'a'\njob_type = 't'\ncron = '@daily'\n"
BOMB = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("crontab", "@daily ok\n61 * * * * bad", "crontab, line 2: Bad minute"),
        ("crontab", "@daily ok\n\n* * * * *", "crontab, line 3: expected five time fields"),
        ("crontab", "CRON_TZ=Mars/Olympus", "crontab, line 1: Unknown time zone"),
        ("crontab", "@daily ok\n@daily café".encode("latin-1"), "crontab, line 2: this is not UTF-8"),
        ("crontab", "#" * 2**21, "crontab is over 1 MB"),
        ("vercel.json", '{"crons": [\n{"path": "/a", "schedule": "@daily"},\n{"path": "/b"}]}', "vercel.json, line 3"),
        ("vercel.json", '{"crons":\n[,]}', "vercel.json, line 2: this is not JSON"),
        ("s.yaml", GOOD_YAML + "  - {name: b, job_type: t, cron: never}", "s.yaml, line 3: A cron expression has"),
        ("s.yaml", GOOD_YAML + "  - name: b\n    cron: */5 * * * *", "s.yaml, line 4: .* in quotes"),
        ("s.yaml", GOOD_YAML + "  - name: b\n    name: c", "s.yaml, line 4: name is given twice"),
        ("s.yaml", "[" * 100_000, "s.yaml, line 1: .*nest"),
        ("s.yaml", BOMB, "nests too deeply"),
        ("s.yaml", GOOD_YAML + "\t- name: b", "s.yaml, line 3: .* not tabs"),
        ("s.yaml", GOOD_YAML + "  - name: b\n\u00a0 cron: x", r"and not '\\xa0 cron'"),
        ("s.toml", GOOD_TOML + "jitter =\u00a0'5m'", "s.toml, line 5: .* holds a no-break space"),
        ("vercel.json", "{\u201ccrons\u201d: []}", "line 1: .* holds a left double quotation mark"),
        ("s.yaml", "", "a list named schedules"),
        ("s.toml", GOOD_TOML + GOOD_TOML, "s.toml, line 5: The name a is used twice"),
        ("s.toml", GOOD_TOML + "[[schedules]]\nname = 'b'", "s.toml, line 5: A schedule needs a job_type and a cron"),
        ("s.toml", GOOD_TOML + "jitter = 5m\n", "s.toml, line 5"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_named_by_line_and_nothing_of_it_is_applied(tickwell, db, name, text, complaint):
    command = ("apply",) if name.startswith("s.") else ("import", *BASE_URL)
    status, output = tickwell("schedules", *command, saved(name, text))
    assert (status, output.count("\n"), db.value(COUNT)) == (2, 1, 0)
    assert re.search(complaint, output)
