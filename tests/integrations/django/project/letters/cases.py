"""The contract of django.tasks."""

import pickle
from contextlib import contextmanager
from datetime import datetime, timedelta

import django
from asgiref.sync import sync_to_async
from bank import jobs
from bank.models import Entry
from django.core import checks
from django.core.management import call_command
from django.db import transaction
from django.tasks import TaskResultStatus as Status
from django.tasks import default_task_backend, signals, task
from django.tasks.exceptions import InvalidTask, TaskResultDoesNotExist, TaskResultMismatch
from django.test import TestCase, TransactionTestCase, modify_settings, override_settings
from django.utils import timezone

from letters import tasks
from tickwell import EnqueueError, InputError, JobFailure, PermanentFailure, testing
from tickwell.integrations.django import Backend, app
from tickwell.integrations.django.testing import run_due_jobs


@contextmanager
def heard():
    events = []
    names = {signals.task_enqueued: "enqueued", signals.task_started: "started", signals.task_finished: "finished"}

    def receive(signal, sender, task_result, **_):
        Entry.objects.count()  # A receiver may use the ORM, also for an async task.
        events.append((names[signal], task_result.status, len(task_result.errors), sender is Backend))

    for signal in names:
        signal.connect(receive)
    yield events


def finished(result, **options):
    run_due_jobs(**options)
    result.refresh()
    return result


class Contract(TestCase):
    def test_it_says_what_it_supports(self):
        for feature in ("defer", "async_task", "get_result", "priority"):
            assert getattr(default_task_backend, f"supports_{feature}")

    def test_a_result_from_start_to_end(self):
        result = tasks.echo.enqueue(1, ("a", None), key={"x": 1.5})
        for each in (result, tasks.echo.get_result(result.id)):
            assert (each.status, each.is_finished, each.attempts, each.backend) == (Status.READY, False, 0, "default")
            assert (each.args, each.kwargs, each.task) == ([1, ["a", None]], {"key": {"x": 1.5}}, tasks.echo)
            assert each.enqueued_at and not (each.started_at or each.last_attempted_at or each.finished_at)
        with self.assertRaisesRegex(ValueError, "not finished"):
            result.return_value  # noqa: B018
        assert finished(result).return_value == [[1, ["a", None]], {"key": {"x": 1.5}}]
        assert (result.status, result.worker_ids, result.errors) == (Status.SUCCESSFUL, ["test"], [])
        assert result.enqueued_at <= result.started_at == result.last_attempted_at <= result.finished_at
        assert isinstance(result.id, str)
        if django.VERSION >= (6, 1):  # No earlier task can be pickled.
            assert pickle.loads(pickle.dumps(result)).task == tasks.echo

    def test_an_enqueue_rolls_back_with_its_block(self):
        with transaction.atomic():
            result = tasks.echo.enqueue()
            transaction.set_rollback(True)
        self.assertRaises(TaskResultDoesNotExist, result.refresh)

    def test_results_that_are_not_there_or_are_anothers(self):
        for result_id in ("0", "-1", "9" * 30, "abc", "", None, "123456", str(jobs.count.enqueue().id)):
            self.assertRaises(TaskResultDoesNotExist, default_task_backend.get_result, result_id)
        self.assertRaises(TaskResultMismatch, tasks.note.get_result, tasks.echo.enqueue().id)

    def test_priorities_order_the_work_and_come_back_exact(self):
        results = [tasks.note.using(priority=each).enqueue(str(each)) for each in (-100, 0, 1)]
        results.append(tasks.note.enqueue("30"))
        run_due_jobs()
        assert list(Entry.objects.order_by("id").values_list("note", flat=True)) == ["1", "30", "0", "-100"]
        read = [tasks.note.get_result(each.id).task for each in results]
        assert [(each.priority, each.queue_name) for each in read] == [(n, "post") for n in (-100, 0, 1, 30)]
        assert app.client.jobs.count(queue="post") == 4

    def test_run_after(self):
        later = timezone.now() + timedelta(hours=1)
        result = finished(tasks.echo.using(run_after=later).enqueue())
        assert result.status == Status.READY and tasks.echo.get_result(result.id).task.run_after == later
        assert finished(result, include_delayed=True).status == Status.SUCCESSFUL

    @override_settings(USE_TZ=False)
    def test_naive_times_are_in_the_projects_zone(self):
        noon = datetime(2099, 1, 1, 12)  # noqa: DTZ001
        result = tasks.echo.get_result(tasks.echo.using(run_after=noon).enqueue().id)
        assert (result.task.run_after, result.enqueued_at.tzinfo) == (noon, None)
        assert app.client.jobs.get(int(result.id)).run_at == datetime.fromisoformat("2099-01-01T06:30Z")

    def test_what_is_invalid_is_refused(self):
        naive = datetime(2099, 1, 1)  # noqa: DTZ001
        for change in ({"priority": 101}, {"queue_name": "unknown"}, {"run_after": naive}):
            self.assertRaises(InvalidTask, tasks.echo.using, **change)
        self.assertRaises(InvalidTask, task, lambda: None)
        self.assertRaises(TypeError, tasks.echo.enqueue, object())
        for unstorable in (float("nan"), "\0"):
            self.assertRaises(EnqueueError, tasks.echo.enqueue, unstorable)
        self.assertRaisesRegex(InputError, "app.options", app.task, tasks.echo)
        self.assertRaisesRegex(InputError, "takes no queue", app.options(queue="post"), tasks.echo)
        assert app.client.jobs.count() == 0

    def test_retries_with_their_context_errors_and_signals(self):
        with heard() as events:
            result = finished(tasks.flaky.enqueue(2))
            assert (result.status, result.attempts, result.finished_at) == (Status.READY, 1, None)
            finished(result, include_delayed=True)
            assert finished(result, include_delayed=True).return_value == [Status.RUNNING, 2]
        assert result.attempts == 3 and result.started_at < result.last_attempted_at
        assert [error.exception_class for error in result.errors] == [tasks.Lost] * 2
        assert result.errors[1].traceback.endswith("attempt 2\nValueError: not this one\n")
        started = [("started", Status.RUNNING, errors, True) for errors in range(3)]
        assert events == [("enqueued", Status.READY, 0, True), *started, ("finished", Status.SUCCESSFUL, 2, True)]

    def test_failures_that_are_final(self):
        for each, kind in ((tasks.fail, KeyError), (tasks.refuse, PermanentFailure), (tasks.unstorable, TypeError)):
            with heard() as events, self.assertLogs("django.tasks", "ERROR") as logs:
                result = finished(each.enqueue())
            assert events[-1] == ("finished", Status.FAILED, 1, True) and logs.records[0].exc_info
            assert [error.exception_class for error in result.errors] == [kind]
            assert result.is_finished and result.finished_at and result.backend == each.backend
            with self.assertRaisesRegex(ValueError, "Task failed"):
                result.return_value  # noqa: B018

    def test_a_cancelled_task_has_failed(self):
        result = tasks.echo.enqueue()
        app.client.jobs.cancel(int(result.id))
        assert finished(result).status == Status.FAILED and result.errors[0].exception_class is JobFailure

    def test_a_receivers_mistake_does_not_run_the_task_again(self):
        def receive(**_):
            raise ValueError

        signals.task_finished.connect(receive)
        self.addCleanup(signals.task_finished.disconnect, receive)
        with self.assertLogs("django.dispatch", "ERROR"):
            assert finished(tasks.echo.enqueue()).status == Status.SUCCESSFUL

    async def test_the_async_forms(self):
        await Entry.objects.acreate(note="mine")
        result = await tasks.count.aenqueue(more=10)
        assert (await tasks.count.aget_result(result.id)).status == Status.READY
        await sync_to_async(run_due_jobs)()
        await result.arefresh()
        assert result.return_value == [11, 1, result.id]

    def test_another_backends_task_can_be_sent_here(self):
        assert "letters.tasks.elsewhere" in app.job_types
        result = finished(tasks.elsewhere.using(backend="default").enqueue())
        assert (result.return_value, tasks.echo.get_backend().get_result(result.id).backend) == ("ran", "default")

    def test_a_job_can_name_nothing_but_a_declared_task(self):
        ids = [app.client.enqueue(name).id for name in ("letters.tasks.undeclared", "os.getpid")]
        assert run_due_jobs() == {}
        for each in ids:
            self.assertRaises(TaskResultDoesNotExist, default_task_backend.get_result, str(each))
        self.assertRaises(EnqueueError, app.client.enqueue, "letters.tasks.echo", {"func": "os.getpid"})

    def test_inline(self):
        with testing.inline():
            tasks.note.enqueue("now")
        assert Entry.objects.get().note == "now"

    def test_system_checks(self):
        assert checks.run_checks() == []
        with modify_settings(INSTALLED_APPS={"remove": "tickwell.integrations.django"}):
            assert [error.id for error in Backend("a", {}).check()] == ["tickwell.E004"]
        for options in ({"MAX_ATTEMPTS": 0}, {"COLOUR": "red"}, {"CRON": "* * * * *"}):
            with override_settings(TASKS={"default": {"BACKEND": f"{Backend.__module__}.Backend", "OPTIONS": options}}):
                assert [error.id for error in checks.run_checks()] == ["tickwell.E005"]


class OnAWorker(TransactionTestCase):
    def test_a_timeout_and_a_success(self):
        with heard() as events:
            slow, counted = tasks.slow.enqueue(), tasks.count.enqueue()
            call_command("tickwell", "worker", "--burst")
        assert finished(slow).errors[0].exception_class is TimeoutError
        assert finished(counted).return_value == [0, 1, counted.id] and counted.worker_ids != ["test"]
        assert sorted(event[1] for event in events if event[0] == "finished") == [Status.FAILED, Status.SUCCESSFUL]
