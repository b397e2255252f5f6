"""What only Django 6 has. `make test-django6` names this file, so no run skips it."""

import re

from tests.harness import wait_until


def test_the_contract_of_django_tasks(project):
    output = project.manage("test", "letters.cases", "--noinput")
    assert re.search(r"Ran 1\d tests.*\n\nOK\n", output), output


def test_djangos_tasks_have_schedules_and_child_processes(project, db, client):
    project.worker("--with-scheduler")
    wait_until(lambda: set(db.column("select note from bank_entry")) == {"own", "second"}, 60)
    assert client.wait(client.enqueue("letters.tasks.echo", {"args": [1]}).id, 30) == [[1], {}]
