"""`schedules import` of Kubernetes' CronJobs."""

import json
import random
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from tickwell import InputError
from tickwell.cron import Cron
from tickwell.schedule_files.cronjob_times import translate_schedule
from tickwell.schedule_files.foreign import load_foreign, read_foreign

SAMPLE = Path(__file__).with_name("samples") / "cronjobs.yaml"
PRINT_ARGUMENTS = ["/usr/bin/printf", r"%s\0"]


def cronjob(name="export", *, job=None, pod=None, container=None, **spec):
    container = {"name": "main", "image": "shop:1", "command": ["true"]} | (container or {})
    pod = {"restartPolicy": "Never", "containers": [container]} | (pod or {})
    spec = {"schedule": "0 3 * * *", "jobTemplate": {"spec": {"template": {"spec": pod}} | (job or {})}} | spec
    return {"apiVersion": "batch/v1", "kind": "CronJob", "metadata": {"name": name}, "spec": spec}


def saved(*manifests):
    Path("jobs.yaml").write_text(yaml.safe_dump_all(manifests))
    return Path("jobs.yaml")


def read(path, **options):
    return read_foreign(path, *load_foreign(path, None), **options)


def only(manifest, **options):
    return read(saved(manifest), **options).definitions[0]


def printed(container, shell="/bin/sh", **worker_variables):
    payload = only(cronjob(container=container))["payload"]
    variables = worker_variables | payload.get("env", {})
    output = subprocess.check_output([shell, "-c", payload["command"]], env=variables)
    return output.decode().split("\0")[:-1]


def test_what_is_carried_over_and_what_is_noted():
    kubernetes_validate.validate(list(yaml.safe_load_all(SAMPLE.read_text(encoding="utf-8")))[1], "1.33", strict=True)
    imported = read(SAMPLE, timezone="Asia/Tokyo", prefix="shop:")
    assert imported.definitions == [
        {
            "name": "shop:export",
            "cron": "30 2 * * 1-5",
            "timezone": "Europe/Berlin",
            "job_type": "command",
            "payload": {
                "command": "cd /srv/shop && exec python manage.py export --title 'Café nightly'",
                "env": {"EDITION": "nightly"},
                "secret_env": {"DATABASE_URL": "SHOP_DB_URI"},
                "retries": 2,
                "timeout": 3600,
            },
            "overlap": "queue",
            "catch_up": "none",
            "grace": 600,
            "paused": True,
        },
        {
            "name": "shop:sweep",
            "cron": "@hourly",
            "timezone": "Asia/Tokyo",
            "job_type": "command",
            "payload": {"command": "exec /bin/sh -c 'date; echo swept'", "retries": 6},
            "overlap": "allow",
            "catch_up": "latest",
            "grace": 300,
        },
    ]
    assert [note.removeprefix(str(SAMPLE)) for note in imported.notes] == [
        ", CronJob export: it will run on the worker's image, which must have what shop:1.4 has.",
        ", CronJob export: left out: the pod's serviceAccountName; the container's resources.",
        ", CronJob export: the value of DATABASE_URL is left out: set TICKWELL_SECRET_SHOP_DB_URI on the workers.",
        ", CronJob sweep: it will run on the worker's image, which must have what shop:1.4 has.",
        ": other kinds are left out: 1 ConfigMap.",
    ]


def test_every_form_of_a_file_says_the_same():
    both = [cronjob("a"), cronjob("b", container={"args": ["🙂"]})]
    deep = {"kind": "CustomResourceDefinition", "spec": json.loads('{"a":' * 60 + "1" + "}" * 60)}
    bare = [{"metadata": each["metadata"], "spec": each["spec"]} for each in both]
    expected = read(saved(*both)).definitions
    for text in [
        yaml.safe_dump_all([None, both[0], deep, None, both[1]]),
        yaml.safe_dump({"apiVersion": "v1", "kind": "List", "items": both}),
        yaml.safe_dump_all(both, default_flow_style=True),
        json.dumps({"apiVersion": "v1", "kind": "List", "items": [deep, *both]}, indent="\t"),
        json.dumps({"apiVersion": "batch/v1", "kind": "CronJobList", "items": bare}),
        json.dumps(both),
        "\n".join(map(json.dumps, both)),
    ]:
        Path("piped").write_text(text)
        assert read(Path("piped")).definitions == expected


def test_what_the_api_server_fills_in_gets_no_note_and_a_misspelt_field_does():
    filled = cronjob(
        successfulJobsHistoryLimit=3,
        timezone="Europe/Berlin",
        job={"parallelism": 1, "completions": 1},
        pod={"dnsPolicy": "ClusterFirst", "securityContext": {}, "terminationGracePeriodSeconds": 30, "volumes": None},
        container={"resources": {}, "imagePullPolicy": "Always", "terminationMessagePolicy": "File"},
    )
    assert read(saved(filled | {"status": {}})).notes[1:] == [
        "jobs.yaml, CronJob export: left out: the spec's timezone."
    ]


def test_policies_and_limits():
    assert only(cronjob(concurrencyPolicy="Replace"))["overlap"] == "replace"
    forbidding = only(cronjob(concurrencyPolicy="Forbid"))
    assert (forbidding["overlap"], forbidding["catch_up"], forbidding["grace"]) == ("queue", "latest", 30)
    limited = only(cronjob(job={"backoffLimit": 0}, pod={"activeDeadlineSeconds": 20}))
    assert limited["payload"] == {"command": "exec true", "run_timeout": 20}
    assert only(cronjob(schedule="CRON_TZ=Asia/Tokyo 0 3 * * *"))["timezone"] == "Asia/Tokyo"
    assert "no longer counts from" in read(saved(cronjob(schedule="@every 1h30m0s"))).notes[-1]
    assert "spans several ticks" in read(saved(cronjob(schedule="* * * * *", startingDeadlineSeconds=200))).notes[-1]


def test_days_fall_as_they_do_in_kubernetes():
    def allowed(field, low, high):
        """The values, and whether the field counts as a star, by the rules of the controller's cron library."""
        values, star = set(), False
        for item in field.split(","):
            span, _, step = item.partition("/")
            first, _, last = (f"{low}-{high}" if span in "*?" else span).partition("-")
            values |= set(range(int(first), int(last or (high if step else first)) + 1, int(step or 1)))
            star |= span in "*?" and int(step or 1) == 1
        return values, star

    start = datetime(2027, 1, 1, 12, tzinfo=UTC)
    for day in ["*", "?", "*/1", "*/2", "13", "1-7", "5/10", "1,*", "*/10,2", "1-31"]:
        for weekday in ["*", "?", "*/1", "*/2", "?/3", "5", "1-5", "1/2", "0,3/2", "2,*", "0-6"]:
            (days, any_day), (weekdays, any_weekday) = allowed(day, 1, 31), allowed(weekday, 0, 6)
            combine = all if any_day or any_weekday else any
            dates = (start + timedelta(days=n) for n in range(70))
            expected = [each for each in dates if combine([each.day in days, each.isoweekday() % 7 in weekdays])]
            cron = Cron(translate_schedule(f"0 12 {day} ? {weekday}")[0], "UTC")
            assert list(islice(cron.ticks_after(start - timedelta(hours=1)), len(expected))) == expected, (day, weekday)


@pytest.mark.parametrize("shell", ["/bin/sh", "/bin/bash"])
def test_arguments_arrive_exactly(shell):
    rng = random.Random(1)
    words = ["".join(rng.choices("a '\"\\`*?;&|<>#~%!{}\n\té", k=rng.randrange(8))) for _ in range(200)]
    words += ["$HOME", "${HOME}", "$(touch ran)", "$(", "a=b", "-n"]
    assert printed({"command": PRINT_ARGUMENTS, "args": words}, shell) == words


@pytest.mark.parametrize("shell", ["/bin/sh", "/bin/bash"])
def test_references_are_replaced_as_kubernetes_does(shell):
    env = [
        {"name": "A", "value": "it's $(B)"},
        {"name": "B", "value": "$(A) $$(A)"},
        {"name": "EMPTY"},
        {"name": "ZONE", "valueFrom": {"configMapKeyRef": {"name": "shop", "key": "zone"}}},
    ]
    cases = {
        "$(A)": "it's $(B)",
        "$(B)": "it's $(B) $(A)",
        "$$(A) $$$(A) $$": "$(A) $it's $(B) $",
        "$(EMPTY)": "",
        "$(date) $(date +%F)": "$(date) $(date +%F)",
        "--zone='$(ZONE)'": "--zone='a  $b *'",
    }
    container = {"command": PRINT_ARGUMENTS, "args": list(cases), "env": env}
    assert printed(container, shell, ZONE="a  $b *") == list(cases.values())
    with pytest.raises(subprocess.CalledProcessError):
        printed(container, shell)

    unlisted = {"command": PRINT_ARGUMENTS, "args": ["$(ZONE)", "$(date)"], "envFrom": [{"secretRef": {"name": "s"}}]}
    assert printed(unlisted, shell, ZONE="a b") == ["a b", "$(date)"]


def test_variables_that_are_built_from_others_or_that_no_shell_could_name():
    env = [
        {"name": "PASS", "valueFrom": {"secretKeyRef": {"name": "db", "key": "password"}}},
        {"name": "URL", "value": "pg://app:$(PASS)@db"},
        {"name": "log.level", "value": "a b"},
    ]
    container = {"command": ["/usr/bin/printenv", "-0", "URL", "log.level"], "env": env}
    assert printed(container, PASS="p w") == ["pg://app:p w@db", "a b"]


def test_an_entrypoint_goes_before_args_and_yields_to_a_command():
    arguments_only = cronjob(container={"command": None, "args": ["sweep"]})
    assert only(arguments_only, entrypoint="tini -- 'my app'")["payload"]["command"] == "exec tini -- 'my app' sweep"
    assert only(arguments_only, entrypoint="")["payload"]["command"] == "exec sweep"
    assert only(cronjob(), entrypoint="tini")["payload"]["command"] == "exec true"


DOUBLING = [{"name": f"V{n + 1}", "value": f"x$(V{n})$(V{n})"} for n in range(60)]
REFUSED = [
    ({"container": {"command": None, "args": ["x"]}}, "it has no command"),
    ({"container": {"args": [5]}}, "spec.jobTemplate.spec.template.spec.containers[0].args[0] must be text"),
    ({"container": {"env": DOUBLING}}, ""),
    ({"container": {"args": ["a\0b"]}}, ""),
    ({"pod": {"containers": [{"name": "a"}, {"name": "proxy"}]}}, "it has several containers (a, proxy)"),
    ({"pod": {"initContainers": [{"name": "a"}]}}, "the pod's initContainers cannot"),
    ({"job": {"parallelism": 3}}, "the job's parallelism cannot"),
    ({"job": {"parallelism": 0}}, "the job's parallelism cannot"),
    ({"job": {"completions": 2}}, "the job's completions cannot"),
    ({"job": {"completionMode": "Indexed"}}, "the job's completionMode cannot"),
    ({"job": {"suspend": True}}, "the job's suspend cannot"),
    ({"job": {"podFailurePolicy": {"rules": [{}]}}}, "the job's podFailurePolicy cannot"),
    ({"schedule": "0 0 3 * * *"}, "spec.schedule has 6 fields"),
    ({"schedule": "61 * * * *"}, "Bad minute"),
    ({"schedule": None}, "spec.schedule is missing"),
    ({"schedule": "TZ=UTC @daily", "timeZone": "UTC"}, "both spec.schedule and spec.timeZone"),
    ({"timeZone": "Mars/Olympus"}, "Unknown time zone"),
    ({"concurrencyPolicy": "Skip"}, "spec.concurrencyPolicy: "),
    ({"startingDeadlineSeconds": 0}, "spec.startingDeadlineSeconds: "),
]


def test_all_that_cannot_mean_the_same_is_refused_by_name_and_nothing_is_imported(tickwell, client):
    bad = [cronjob(f"bad-{n}", **fields) for n, (fields, _) in enumerate(REFUSED)]
    status, output = tickwell("schedules", "import", saved(cronjob(), cronjob(), *bad))
    assert (status, client.schedules.list()) == (2, [])
    assert "CronJob export: the name is used twice" in output
    for n, (_, reason) in enumerate(REFUSED):
        assert f"jobs.yaml, CronJob bad-{n}: {reason}" in output


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("kind: Deployment\n", "holds no CronJob of the batch API, only 1 Deployment"),
        ("kind: CronJob\nspec:\n  schedule: */5 * * * *\n", "line 3: .* in quotes"),
        ("kind: CronJob\nmetadata:\n  name: {{ .Release.Name }}-a\n", "helm template"),
        ("kind: CronJob\n---\nKind: CronJob\n", "something with no kind"),
        ("kind: CronJob\nmetadata: []\n", "CronJob number 1: metadata must hold fields"),
        ("&a\nkind: List\nitems: [*a]\n", "nests too deeply"),
        ('{"kind": "CronJob",\n"spec": }', "line 2: this is not JSON"),
        ("kind: Cronjob\nspec: {jobTemplate: {}}\n", "kind: Input should be 'CronJob'"),
        ("```yaml\nkind: CronJob\n```\n", "line 1: this is a Markdown fence"),
        ("apiVersion:\u00a0batch/v1\nkind: CronJob\n", "line before holds a no-break space"),
        ("schedules:\n  - name: a\n", "schedules apply"),
    ],
)
def test_a_bad_file_is_explained(text, complaint):
    Path("jobs.yaml").write_text(text)
    with pytest.raises(InputError, match=complaint):
        read(Path("jobs.yaml"))


def test_importing_again_follows_the_file_and_keeps_what_it_cannot_say(tickwell, client):
    tickwell("schedules", "import", saved(cronjob(concurrencyPolicy="Forbid", startingDeadlineSeconds=60)))
    client.schedules.edit("export", queue="shop", jitter=5, paused=True)
    assert "Nothing to change." in tickwell("schedules", "import", "jobs.yaml")[1]
    tickwell("schedules", "import", saved(cronjob()))
    now = client.schedules.get("export")
    assert (now.overlap, now.grace, now.queue, now.jitter, now.paused) == ("allow", 300, "shop", 5, True)
    tickwell("schedules", "import", saved(cronjob(suspend=False)))
    assert not client.schedules.get("export").paused

    client.schedules.create("digest", "send_digest", "@daily")
    assert "exists, and runs send_digest" in tickwell("schedules", "import", saved(cronjob("digest")))[1]


def test_an_imported_cronjob_runs_on_a_worker(tickwell, client, cluster, tmp_path):
    script = "import os, sys; print(os.getcwd(), sys.argv[1], len(os.environ['DATABASE_URL']))"
    secret = {"name": "DATABASE_URL", "valueFrom": {"secretKeyRef": {"name": "shop-db", "key": "uri"}}}
    container = {"command": [sys.executable, "-c", script], "args": ["a 'b'"], "workingDir": "/", "env": [secret]}
    limits = {"activeDeadlineSeconds": 60}
    tickwell("schedules", "import", saved(cronjob(container=container, job=limits, pod=limits)))
    job_id = client.schedules.trigger("export")
    cluster.worker("--allow-command", app=None, env={"TICKWELL_SECRET_SHOP_DB_URI": "12345"})
    assert client.wait(job_id, 60)["output"] == "/ a 'b' 5\n"
