"""A project's own tests, which test_in_tests.py runs under both runners."""

import io
import os
from contextlib import suppress
from datetime import timedelta
from unittest.mock import patch

from asgiref.sync import sync_to_async
from django.contrib.auth.models import Permission, User
from django.core.management import CommandError, call_command
from django.db import IntegrityError, connection, transaction
from django.test import Client, SimpleTestCase, TestCase, TransactionTestCase, override_settings

import tickwell
from bank import jobs, tasks
from bank.models import Entry
from tickwell import ConflictError, InputError
from tickwell.integrations.django import app
from tickwell.integrations.django.apps import check_settings
from tickwell.integrations.django.testing import run_due_jobs
from tickwell.settings import environment, load_settings

APART = tickwell.Client()


def notes():
    return sorted(Entry.objects.values_list("note", flat=True))


class Enqueueing:
    def setUp(self):
        assert app.client.jobs.count() == 0, "Another test's jobs are left."

    def test_it_is_on_the_driver_that_was_asked_for(self):
        assert connection.Database.__name__ == os.environ.get("DRIVER", "psycopg")

    def test_an_enqueue_joins_the_block_and_its_savepoints(self):
        with transaction.atomic():
            kept = jobs.count.enqueue()
            with suppress(ValueError), transaction.atomic():
                tasks.deposit.enqueue(1)
                app.client.enqueue("count", connection=connection)
                app.client.enqueue_many(tasks.deposit.new_job(n) for n in range(3))
                raise ValueError
        with transaction.atomic():
            jobs.count.enqueue()
            transaction.set_rollback(True)
        assert [job.id for job in app.client.jobs.list()] == [kept.id]

    def test_a_broken_block_refuses_an_enqueue(self):
        with transaction.atomic():
            with suppress(IntegrityError):
                Entry.objects.create(note=None)
            with self.assertRaises(transaction.TransactionManagementError):
                jobs.count.enqueue()

    def test_every_kind_of_handler_sees_the_tests_rows(self):
        Entry.objects.create(note="mine")
        kinds = (jobs.count, jobs.count_async, jobs.count_isolated, jobs.count_async_isolated)
        ids = [kind.enqueue().id for kind in kinds]
        assert run_due_jobs() == {"done": 4}
        assert [app.client.wait(each) for each in ids] == [1] * 4
        assert notes() == ["mine"]

    def test_a_jobs_transaction_rolls_back_alone(self):
        Entry.objects.create(note="mine")
        for how in ("raise", "swallow"):
            tasks.write.enqueue(how)
        for how in ("async raise", "async"):
            tasks.write_async.enqueue(how)
        assert run_due_jobs() == {"dead": 3, "done": 2}
        assert notes() == ["async", "mine"]

    def test_steps_are_written_once_and_signals_join_the_block(self):
        tasks.steps.enqueue()
        tasks.steps_async.enqueue()
        waiting = tasks.approval.enqueue()
        assert run_due_jobs()["dead"] == 2
        assert notes() == ["async step", "plain step", "step"]
        with transaction.atomic():
            app.client.jobs.signal(waiting.id, "approved", "undone")
            transaction.set_rollback(True)
        app.client.jobs.signal(waiting.id, "approved", "yes")
        assert run_due_jobs() == {"done": 1} and app.client.wait(waiting.id) == "yes"

    async def test_from_async_code(self):
        await Entry.objects.acreate(note="mine")
        job = await jobs.count_async.enqueue_async()
        assert (await app.async_client.jobs.get(job.id)).status == "pending"
        assert await sync_to_async(run_due_jobs)() == {"done": 1}
        assert await app.async_client.wait(job.id) == 1
        with self.assertRaisesRegex(InputError, "enqueue_async"):
            jobs.count.enqueue()

    def test_the_client_operates_on_the_same_connection(self):
        client, job = app.client, tasks.deposit.using(delay="1h", meta={"a": [1]}).enqueue(5)
        found = client.jobs.get(job.id)
        assert (found.payload, found.meta, found.run_at.tzinfo is None) == ({"amount": 5}, {"a": [1]}, False)
        assert client.jobs.count(status=["pending"], since=found.created_at - timedelta(1)) == 1
        client.jobs.cancel(job.id)
        client.jobs.retry(job.id)
        client.queues.pause("default")
        assert [(queue.name, queue.paused) for queue in client.queues.list()] == [("default", True)]
        client.schedules.create("nightly", "count", "0 3 * * *", payload={"n": 1})
        with self.assertRaises(ConflictError):
            client.schedules.create("nightly", "count", "0 3 * * *")
        assert client.schedules.edit("nightly", cron="0 4 * * *").payload == {"n": 1}
        client.schedules.trigger("nightly")
        assert client.jobs.cancel_all(status="pending") == 2


class InTestCase(Enqueueing, TestCase):
    def test_on_commit_callbacks_wait_as_ever(self):
        tasks.deposit.enqueue(1)
        with self.captureOnCommitCallbacks(execute=True):
            run_due_jobs()
            assert notes() == ["deposit"]
        assert notes() == ["after deposit: done", "deposit"]


class InTransactionTestCase(Enqueueing, TransactionTestCase):
    def test_commands_can_be_called(self):
        out = io.StringIO()
        call_command("tickwell", "enqueue", "deposit", '{"amount": 3}', stdout=out)
        assert "Enqueued" in out.getvalue()
        with self.assertRaises(CommandError):
            call_command("tickwell", "enqueue", "deposit", '{"amount": "much"}')
        call_command("tickwell", "worker", "--burst")
        assert notes() == ["after deposit: done", "deposit"]

    def test_a_plain_client_commits_at_once_and_keeps_no_test_database_open(self):
        with transaction.atomic():
            job = APART.enqueue("count")
            transaction.set_rollback(True)
        assert app.client.jobs.get(job.id).status == "pending"

    def test_a_child_process_does_not_write_to_the_real_database(self):
        job = tasks.write_isolated.enqueue("plain")
        call_command("tickwell", "worker", "--burst")
        assert "This worker serves the database test_" in app.client.jobs.get(job.id).error

    def test_flush_keeps_the_jobs_unless_it_is_confirmed(self):
        jobs.count.enqueue()
        for answer, left in (("no", 1), ("yes", 0)):
            with patch("builtins.input", return_value=answer):
                call_command("flush", stdout=io.StringIO())
            assert app.client.jobs.count() == left

    def test_dumpdata_finds_a_table_for_every_model(self):
        Entry.objects.create(note="dumped")
        call_command("dumpdata", stdout=(out := io.StringIO()))
        assert "dumped" in out.getvalue()


class Dashboard(TransactionTestCase):
    ROOT = "/staff/jobs/"
    PAGES = ("", "jobs", "jobs/1", "schedules", "audit", "metrics", "api/jobs", "readyz", "static/dashboard.js")

    def visitor(self, name, *permissions, **fields):
        user = User.objects.create_user(name, **fields)
        user.user_permissions.set(Permission.objects.filter(codename__in=permissions))
        client = Client(enforce_csrf_checks=True)
        client.force_login(user)
        return client

    def cancel(self, client, job, **form):
        token = client.get(self.ROOT).cookies["tickwell_csrf"].value
        body = "&".join(f"{name}={value}" for name, value in ({"csrf_token": token} | form).items())
        return client.post(f"{self.ROOT}jobs/{job.id}/cancel", body, "application/x-www-form-urlencoded").status_code

    def test_anonymous_ordinary_and_inactive_users_get_nothing(self):
        inactive = self.visitor("gone", "change_dashboard", is_active=False)
        refused = {Client(): 302, inactive: 302, self.visitor("eve"): 403, self.visitor("staff", is_staff=True): 403}
        for client, status in refused.items():
            for page in self.PAGES:
                for answer in (client.get(self.ROOT + page), client.post(self.ROOT + page)):
                    assert answer.status_code == status and b"Tickwell" not in answer.content
        assert Client().get(self.ROOT + "jobs?a=1").url == "/admin/login/?next=/staff/jobs/jobs%3Fa%3D1"
        with override_settings(LOGIN_URL="/enter/"):
            assert Client().get(self.ROOT).url == "/enter/?next=/staff/jobs/"

    def test_view_may_look_and_change_may_act_under_its_name(self):
        job = jobs.count.enqueue()
        reader, editor = self.visitor("bob", "view_dashboard"), self.visitor("ada", "change_dashboard")
        self.assertContains(reader.get(f"{self.ROOT}jobs/{job.id}"), "read-only")
        assert (self.cancel(reader, job), self.cancel(editor, job, csrf_token="guessed")) == (403, 403)
        assert editor.get(self.ROOT + "api/jobs").status_code == 401
        assert app.client.jobs.get(job.id).status == "pending"
        assert self.cancel(editor, job) == 303
        assert app.client.jobs.get(job.id).status == "cancelled"
        self.assertContains(reader.get(self.ROOT + "audit"), "dashboard:ada")

    def test_the_admin_links_to_it_for_those_who_may_see_it(self):
        link = "/admin/tickwell/dashboard/"
        self.assertNotContains(self.visitor("staff", is_staff=True).get("/admin/"), link)
        reader = self.visitor("bob", "view_dashboard", is_staff=True)
        self.assertContains(reader.get("/admin/"), link)
        assert reader.get(link).url == self.ROOT


class WithNoDatabase(SimpleTestCase):
    def test_an_enqueue_is_refused_as_a_query_would_be(self):
        with self.assertRaisesRegex(AssertionError, "not allowed in SimpleTestCase"):
            jobs.count.enqueue()

    def test_settings_come_from_the_project_unless_the_environment_has_them(self):
        given = {"RETENTION": None, "JOB_LEASE": timedelta(minutes=1), "POOL_SIZE": 3, "SECRET_CRM": "s3cret"}
        with override_settings(TICKWELL=given), patch.dict(os.environ, TICKWELL_POOL_SIZE="4", DATABASE_URL="x"):
            os.environ.pop("TICKWELL_JOB_LEASE", None)
            loaded = load_settings()
            assert (loaded.retention, loaded.job_lease, loaded.pool_size) == (None, 60, 4)
            assert f"dbname={connection.settings_dict['NAME']}" in loaded.dsn
            assert environment()["TICKWELL_SECRET_CRM"] == "s3cret"
            assert check_settings() == []

    def test_checks_name_a_bad_setting(self):
        for given, code, words in (
            ({"DATABASE": "queue"}, "E001", "'queue', but DATABASES has only default"),
            ({"retension": "1d"}, "E002", "Did you mean RETENTION?"),
            ({"DATABASE_URL": "postgresql://"}, "E002", "Add it to DATABASES"),
            ("yes", "E002", "must be a dict"),
            ({"POOL_SIZE": "many"}, "E003", "POOL_SIZE"),
        ):
            with override_settings(TICKWELL=given):
                (error,) = check_settings()
                assert error.id == f"tickwell.{code}" and words in error.msg, error
