"""A project's own tests, in project/bank/, under both runners and both drivers."""

import re

from tests.integrations.django.conftest import PROJECT


def test_under_djangos_runner_in_parallel_with_its_pool(project, db):
    project.configure(OPTIONS={"pool": {"min_size": 1, "max_size": 4}}, ATOMIC_REQUESTS=True)
    output = project.manage("test", "bank.cases", "--parallel=2", "--noinput")
    assert re.search(r"Ran [23]\d tests.*\n\nOK\n", output), output
    assert db.row("select (select count(*) from tickwell.job_queue), (select count(*) from bank_entry)") == (0, 0)


def test_under_pytest_django_in_parallel_on_psycopg2(project, db):
    project.configure("psycopg2")
    project.env["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    plugins = ["-p", "pytest_django.plugin", "-p", "xdist.plugin", "-p", "no:cacheprovider", "-c", "/dev/null"]
    files = [PROJECT / "bank/cases.py", PROJECT / "bank/pytest_cases.py"]
    output = project.python(
        "-m", "pytest", *plugins, "--noconftest", "--nomigrations", "-n2", "-q", "--tb=short", *files
    )
    assert re.search(r"\b[23]\d passed", output) and "skipped" not in output and "teardown" not in output, output
    assert db.value("select count(*) from tickwell.job_queue") == 0
