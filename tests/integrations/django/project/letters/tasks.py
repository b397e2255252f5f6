import time

from bank.models import Entry
from django.tasks import task

from tickwell import PermanentFailure, Retry, current_job
from tickwell.integrations.django import app


class Lost(Exception):
    pass


@task
def echo(*args, **kwargs):
    return args, kwargs


@task(priority=30, queue_name="post")
def note(text):
    Entry.objects.create(note=text)


@task(takes_context=True)
async def count(context, more=0):
    return [await Entry.objects.acount() + more, context.attempt, context.task_result.id]


@app.options(max_attempts=3, retry=Retry.fixed("1h"))
@task(takes_context=True)
def flaky(context, failures):
    if context.attempt <= failures:
        raise Lost(f"attempt {context.attempt}\nValueError: not this one")
    return [context.task_result.status, len(context.task_result.errors)]


@task(backend="once")
async def fail():
    raise KeyError("key")


@task
def refuse():
    raise PermanentFailure("never")


@task
def unstorable():
    return {1}


@task(backend="immediate")
def elsewhere():
    return "ran"


@app.options(cron="@every 1s", isolation="process")
@task
def tick(name="own"):
    with current_job().transaction():
        Entry.objects.create(note=name)
    return name


@app.options(timeout=0.1, max_attempts=1)
@task
def slow():
    while not current_job().should_stop:
        time.sleep(0.01)


def undeclared():
    Entry.objects.create(note="undeclared")


app.schedule("second", tick, "@every 1s", payload={"kwargs": {"name": "second"}})
