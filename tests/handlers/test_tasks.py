"""`@app.task`, and payloads that arrive as they were given."""

import asyncio
import enum
import functools
import pickle
from collections import OrderedDict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo

import pytest
from pydantic import BaseModel, Field, PlainSerializer, PlainValidator, SecretStr

from tickwell import App, EnqueueError, InputError, Job, Limit, current_job
from tickwell.node.app_loader import load_app


class Colour(enum.Enum):
    RED = "red"


class Run(BaseModel):
    dry_run: bool = Field(False, serialization_alias="dryRun")


class Login(BaseModel):
    password: SecretStr


class Hidden(BaseModel):
    note: str = Field("", exclude=True)


class Meeting(BaseModel):
    at: datetime
    extra: dict[str, Any] = {}
    folder: Path = "/srv"


class LongMeeting(Meeting):
    hours: int


@dataclass
class Point:
    x: float
    tags: frozenset[str]


NOON = datetime(2027, 1, 1, 12, tzinfo=UTC)
FAITHFUL = [
    (UUID, uuid4()),
    (datetime, NOON),
    (date, date(2027, 1, 1)),
    (timedelta, timedelta(days=400, microseconds=1)),
    (Decimal, Decimal("1.10")),
    (Colour, Colour.RED),
    (set[int], {1, 2}),
    (tuple[int, str], (1, "a")),
    (dict[int, UUID], {1: uuid4()}),
    (bytes, b"text"),
    (Run, Run(dry_run=True)),
    (list[Run], [Run(dry_run=True)]),
    (Point, Point(0.1, frozenset("ab"))),
    (int | None, None),
    (int, 2**80),
    (Any, {"huge": 1e100, "text": "1e+100", "tiny": 1e-300}),
]


def declare(app, name, hint, seen):
    def function(value):
        seen[name] = value

    function.__annotations__["value"] = hint
    return app.task(name=name)(function)


def test_arguments_arrive_equal_and_of_their_type(app, work):
    seen = {}
    for place, (hint, value) in enumerate(FAITHFUL):
        declare(app, str(place), hint, seen).enqueue(value)
    assert work() == {"done": len(FAITHFUL)}
    for place, (_, value) in enumerate(FAITHFUL):
        assert (seen[str(place)], type(seen[str(place)])) == (value, type(value))


def test_a_time_in_the_repeated_hour_keeps_its_instant():
    twice = datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin"))
    assert declare(App(), "t", datetime, {}).new_job(twice).payload == {"value": "2026-10-25T02:30:00+01:00"}


@pytest.mark.parametrize(
    ("hint", "value", "field"),
    [
        (int, "5", "value"),
        (int, "five", "value"),
        (str, uuid4(), "value"),
        (Annotated[int, Field(gt=0)], 0, "value"),
        (float, float("nan"), "value"),
        (Any, (1, 2), "value"),
        (Any, object(), "value"),
        (Any, {"at": NOON}, "value.at"),
        (dict, {1: 2}, "value.1"),
        (bytes, b"\xff", "value"),
        (SecretStr, SecretStr("hunter2"), "value"),
        (Login, Login(password="hunter2"), "value.password"),
        (Hidden, Hidden(note="x"), "value.note"),
        (Meeting, LongMeeting(at=NOON, hours=2), "value"),
    ],
)
def test_what_would_arrive_changed_is_refused_by_field(hint, value, field):
    with pytest.raises(EnqueueError, match=rf"payload\.{field}\b") as refusal:
        declare(App(), "t", hint, {}).new_job(value)
    assert refusal.value.code == "PAYLOAD_INVALID"
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("model", "value", "field"),
    [
        (Hidden, Hidden(note="x"), "note"),
        (list[Hidden], [Hidden(note="x")], "0.note"),
        (Meeting, LongMeeting(at=NOON, hours=2), "hours"),
    ],
)
def test_a_handlers_model_may_lose_a_field_with_a_warning(app, work, model, value, field):
    def handler(job: Job[model]):
        pass

    with pytest.warns(UserWarning, match=rf"payload\.{field} would be dropped"):
        app.job(handler).enqueue(value)
    assert work() == {"done": 1}


def test_a_handlers_model_that_would_arrive_changed_is_refused_though_it_also_loses_a_field(app):
    class Flipping(Hidden):
        dry_run: Annotated[bool, PlainSerializer(lambda flag: not flag)]

    def handler(job: Job[Flipping]):
        pass

    with pytest.raises(EnqueueError, match=r"payload\.dry_run would arrive with another value"):
        app.job(handler).enqueue(Flipping(note="x", dry_run=True))


def test_a_class_with_no_equality_travels_by_its_annotation():
    class Tag:
        def __init__(self, text):
            self.text = text

    hint = Annotated[Tag, PlainValidator(Tag), PlainSerializer(lambda tag: tag.text)]
    assert declare(App(), "t", hint, {}).new_job(Tag("a")).payload == {"value": "a"}


def test_a_wrong_call_says_what_to_write():
    app = App()
    mail = app.task(name="mail")(lambda user_id, template="welcome": None)
    plain = app.job(name="plain")(lambda: 7)
    for call, words in [
        (lambda: mail.enqueue(), "missing .* 'user_id'"),
        (lambda: mail.enqueue(1, 2, 3), "takes user_id, template"),
        (lambda: mail.enqueue(1, templat="x"), "no argument templat"),
        (lambda: mail.enqueue(1, delay=5), r"using\(delay="),
        (lambda: mail.using(dealy=5), "no option dealy"),
        (lambda: mail.using(connection=object()).new_job(1), "enqueue_many"),
        (lambda: plain.enqueue(user_id=3), "no option user_id.*@app.task"),
    ]:
        with pytest.raises(EnqueueError, match=words):
            call()
    assert (plain(), plain.__name__, mail.__name__) == (7, "<lambda>", "<lambda>")


def test_every_kind_of_parameter_and_every_door(app, work, client, db):
    @app.task(queue="mail")
    async def gather(first: int, /, delay: int = 2, *rest: UUID, last: str = "z", **more: date):
        return repr((first, delay, rest, last, more, current_job().queue))

    one = uuid4()
    later = gather.using(delay="1h").using(org="acme").enqueue(0)
    full = asyncio.run(gather.enqueue_async(1, 3, one, day=date(2027, 1, 1)))
    (batched,) = client.enqueue_many([gather.new_job(4, delay=5)])
    stored_before_the_defaults = db.value("""select tickwell.enqueue('gather', '{"first": 6}')""")
    assert work() == {"done": 3}
    assert client.wait(full.id) == repr((1, 3, (one,), "z", {"day": date(2027, 1, 1)}, "mail"))
    assert client.wait(batched.id) == repr((4, 5, (), "z", {}, "mail"))
    assert client.wait(stored_before_the_defaults) == repr((6, 2, (), "z", {}, "default"))
    assert client.jobs.get(later.id).org == "acme"


def test_an_argument_that_the_function_lacks_is_not_dropped(app, work, client):
    app.task(name="t")(lambda a=1: None)
    job = client.enqueue("t", {"b": 2})
    assert work() == {"dead": 1}
    assert "payload.b" in client.jobs.get(job.id).error


def test_a_task_is_still_a_plain_function():
    app = App()

    @app.task
    def plain(n: int):
        return n, current_job().job_type

    @app.task
    async def awaited():
        return current_job().once("k")

    assert plain(1) == (1, "plain")
    with pytest.raises(RuntimeError, match="plain function"):
        asyncio.run(awaited())
    with pytest.raises(RuntimeError, match="outside a job"):
        current_job()
    assert current_job(None) is None


def test_a_job_with_a_model_gets_what_was_given(app, work, client):
    seen = []

    @app.job
    def run(job: Job[Run]):
        seen.append(job.payload)

    @app.job
    def by_id(job: Job[UUID]):
        seen.append(job.payload)

    @app.job
    def meet(job: Job[Meeting]):
        seen.append(job.payload.at)

    one = uuid4()
    run.enqueue(Run(dry_run=True))
    client.enqueue("run", Run(dry_run=True))
    by_id.enqueue(one)
    meet.enqueue({"at": NOON})
    meet.enqueue(Meeting(at=NOON))
    assert work() == {"done": 5}
    assert sorted(seen, key=str) == sorted([Run(dry_run=True)] * 2 + [one, NOON, NOON], key=str)
    for call, field in [
        (lambda: client.enqueue("t", Login(password="x")), "password"),
        (lambda: meet.enqueue(Meeting(at=NOON, extra={"until": NOON})), "extra.until"),
    ]:
        with pytest.raises(EnqueueError, match=f"payload.{field}"):
            call()
    with pytest.warns(UserWarning, match="payload.dryrun"):
        run.enqueue({"dryrun": True})
    with pytest.warns(UserWarning, match="payload.counts has a key"):
        client.enqueue("t", {"counts": {1: 2}})


def test_a_job_that_looks_like_a_task_is_pointed_there():
    def welcome(user: int): ...

    with pytest.warns(UserWarning, match="@app.task") as caught:
        App().job(welcome)
    assert caught[0].filename == __file__


def wrapped(function):
    return functools.wraps(function)(lambda *args: function(*args))


def test_a_wrapper_hides_neither_a_coroutine_nor_a_generator(app, work, client):
    ended = []

    @app.job(timeout=0.05, max_attempts=1)
    @wrapped
    async def slow(job):
        try:
            await asyncio.sleep(30)
        finally:
            ended.append(current_job().id)

    with pytest.warns(UserWarning, match="generator"):

        @app.job
        @wrapped
        def lazy(job):
            yield

    first, second = slow.enqueue(), lazy.enqueue()
    assert work() == {"dead": 2}
    assert (client.jobs.get(first.id).error_code, ended) == ("TIMEOUT", [first.id])
    assert "generator" in client.jobs.get(second.id).error


def test_one_task_has_many_schedules(app, work, client):
    @app.task(queue="mail")
    def digest(user: UUID): ...

    one = uuid4()
    app.name = "shop"
    app.schedule("weekly", digest, "0 9 * * mon", payload={"user": one})
    app.schedule("daily", "digest", "@daily", payload={"user": str(one)}, queue="slow")
    work()
    assert [(each.name, each.queue, each.payload) for each in client.schedules.list()] == [
        ("daily", "slow", {"user": str(one)}),
        ("weekly", "mail", {"user": str(one)}),
    ]
    with pytest.raises(InputError, match=r"Schedule other: .*payload\.user"):
        app.schedule("other", digest, "@daily")
    with pytest.raises(InputError, match="declared twice"):
        app.schedule("daily", digest, "@daily", payload={"user": one})


def test_loading_an_app_imports_its_modules(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "shop_app.py").write_text("import tickwell\napp = tickwell.App(modules=['shop_mail'])")
    (tmp_path / "shop_mail.py").write_text("from shop_app import app\n@app.task\ndef mail(): ...")
    app = load_app("shop_app")
    assert list(app.job_types) == ["mail"]
    app.modules.append("shop_typo")
    with pytest.raises(InputError, match=r"modules.*no module shop_typo"):
        load_app("shop_app")


@App().task
async def at_the_top() -> None: ...


def test_a_task_can_be_handed_to_a_pool_or_a_framework():
    from starlette.background import BackgroundTask

    assert pickle.loads(pickle.dumps(at_the_top)) is at_the_top
    assert BackgroundTask(at_the_top).is_async
    assert at_the_top.using(queue="mail").new_job().queue == "mail" and at_the_top.new_job().queue is None


def test_an_iterable_is_a_list_whose_items_are_checked_at_the_call(app, work, client):
    @app.task
    def total(some: Iterable[int], more: Collection[int] | None = None):
        return sum(some) + len(some) + sum(more)

    with pytest.raises(EnqueueError, match=r"payload\.some\.1"):
        total.enqueue([1, "x"])
    job = total.enqueue([1, 2], [10])
    work()
    assert client.wait(job.id, timeout=0) == 15


def test_a_limit_counts_an_argument_that_was_left_at_its_default(app, work):
    running, most = [], []

    @app.task(concurrency=Limit(1, per="account"))
    async def sync(account: str = "main"):
        running.append(account)
        most.append(len(running))
        await asyncio.sleep(0.05)
        running.pop()

    sync.enqueue()
    sync.enqueue("main")
    app.client.enqueue("sync")
    work()
    assert most == [1, 1, 1]


@pytest.mark.parametrize("option", [{"concurrency": Limit(1, per="user")}, {"rate_limit": Limit("1/s", per="user")}])
def test_a_limit_by_an_argument_that_the_task_lacks_is_refused(option):
    with pytest.raises(InputError, match=r"goes by user, .* It takes user_id"):
        App().task(name="sync", **option)(lambda user_id: None)


def test_a_field_as_a_default_is_refused():
    with pytest.raises(InputError, match="Write size: Annotated"):
        App().task(name="page")(lambda size=Field(3, gt=0): None)  # noqa: B008


class Cart(BaseModel):
    _coupon: str = ""


def test_neither_an_order_nor_a_private_value_is_lost_in_silence():
    @App().task
    def order(cart: Cart | None = None, lines: OrderedDict[str, int] | None = None): ...

    order.new_job(cart := Cart())
    cart._coupon = "half"
    with pytest.raises(EnqueueError, match=r"payload\.cart\._coupon"):
        order.new_job(cart)
    with pytest.raises(EnqueueError, match=r"payload\.lines would lose its order"):
        order.new_job(lines=OrderedDict(b=1, a=2))
