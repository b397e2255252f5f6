"""`connection=` on each driver, straight and through PgBouncer."""

import asyncio
import inspect
import json
from contextlib import asynccontextmanager

import asyncpg
import psycopg2
import psycopg2.extras
import pytest
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL, create_engine
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_sessionmaker, create_async_engine
from sqlalchemy.orm import Session, scoped_session, sessionmaker

from tests.faults.pgbouncer import PgBouncer
from tickwell import AsyncClient, EnqueueError, NewJob, SchemaError
from tickwell.clients.connections import is_async

PAYLOAD = {"text": "100% :p0 $1 'é' \\"}
KINDS = [
    "psycopg2",
    "asyncpg",
    *(f"{driver} {kind}" for driver in ("psycopg", "psycopg2") for kind in ("Session", "Connection")),
    *(f"{driver} Async{kind}" for driver in ("psycopg", "asyncpg") for kind in ("Session", "Connection")),
    "psycopg2 scoped",
    "asyncpg Async scoped",
]


async def done(value):
    return await value if inspect.isawaitable(value) else value


@asynccontextmanager
async def opened(kind, dsn):
    """Yields a connection, and how to end its transaction."""
    given = conninfo_to_dict(dsn)
    place = {"host": given["host"], "port": int(given["port"]), "password": given.get("password")}
    if kind == "asyncpg":
        async with (
            asyncpg.create_pool(**place, user=given["user"], database=given["dbname"], min_size=1) as pool,
            pool.acquire() as connection,
        ):
            await connection.set_type_codec("jsonb", encoder=json.dumps, decoder=json.loads, schema="pg_catalog")
            transaction = connection.transaction()

            async def end(how):
                nonlocal transaction
                await getattr(transaction, how)()
                transaction = connection.transaction()
                await transaction.start()

            await transaction.start()
            yield connection, end
            await transaction.rollback()
        return

    engine = None
    if kind == "psycopg2":
        connection = psycopg2.connect(dsn, cursor_factory=psycopg2.extras.RealDictCursor)
    else:
        driver = kind.split()[0]
        url = URL.create(f"postgresql+{driver}", given["user"], database=given["dbname"], **place)
        # What SQLAlchemy's own statements need on asyncpg behind a pooler.
        unnamed = {"prepared_statement_cache_size": 0, "prepared_statement_name_func": str, "statement_cache_size": 0}
        make = create_async_engine if "Async" in kind else create_engine
        engine = make(url, connect_args=unnamed if driver == "asyncpg" else {})
        connection = await done(
            {
                "Session": lambda: Session(engine),
                "AsyncSession": lambda: AsyncSession(engine),
                "scoped": lambda: scoped_session(sessionmaker(engine)),
                "Async scoped": lambda: async_scoped_session(async_sessionmaker(engine), asyncio.current_task),
            }.get(kind.partition(" ")[2], engine.connect)()
        )
    try:
        yield connection, lambda how: done(getattr(connection, how)())
    finally:
        await done(connection.close())
        await done(engine and engine.dispose())


async def exercise(kind, dsn, client, db):
    async with opened(kind, dsn) as (connection, end):
        own = AsyncClient.sharing(client) if is_async(connection) else client
        stored = "select count(*) from tickwell.job_queue where job_type = %s and payload = %s"

        def count():
            return db.value(stored, (kind, json.dumps(PAYLOAD)))

        await done(own.enqueue(kind, PAYLOAD, idempotency_key=kind, connection=connection))
        assert count() == 0
        await end("rollback")
        # Often enough for a driver to prepare it.
        answers = []
        for _ in range(12):
            answers.append(await done(own.enqueue(kind, PAYLOAD, idempotency_key=kind, connection=connection)))
            await end("commit")
        assert answers == [(answers[0].id, True)] + [(answers[0].id, False)] * 11

        for second in ({}, {"org": "acme"}, {"timeout": 5}):
            batch = [NewJob(kind, PAYLOAD), NewJob(kind, PAYLOAD, **second)]
            assert len(await done(own.enqueue_many(batch, connection=connection))) == 2
        assert count() == 1
        await end("commit")
        assert count() == 7


@pytest.mark.parametrize("pooled", [False, True], ids=["straight", "pgbouncer"])
def test_a_job_follows_the_callers_transaction_on_every_driver(dsn, client, db, tmp_path_factory, pooled):
    bouncer = PgBouncer(tmp_path_factory.mktemp("pgbouncer"), dsn) if pooled else None
    try:
        if bouncer:
            bouncer.start()
            # Several server connections, for the pooler to take turns among.
            crowd = [psycopg2.connect(bouncer.dsn) for _ in range(3)]
            for each in crowd:
                each.cursor().execute("select 1")
            for each in crowd:
                each.commit()
                each.close()
        for kind in KINDS:
            asyncio.run(exercise(kind, bouncer.dsn if bouncer else dsn, client, db))
    finally:
        if bouncer:
            bouncer.kill()


def test_a_missing_schema_is_named_on_every_driver(empty_dsn, client):
    async def attempt(kind):
        async with opened(kind, empty_dsn) as (connection, _):
            own = AsyncClient.sharing(client) if is_async(connection) else client
            with pytest.raises(SchemaError):
                await done(own.enqueue("t", connection=connection))

    for kind in ("psycopg2", "asyncpg", "psycopg Session", "asyncpg AsyncSession"):
        asyncio.run(attempt(kind))


def test_what_has_no_transaction_to_join_is_refused(client):
    for connection, words in [
        (create_engine("sqlite://"), "no transaction to join"),
        (Session(create_engine("sqlite://")), "not to sqlite"),
        (Session(), "bind_arguments"),
        (AsyncSession(), "enqueue_async"),
    ]:
        with pytest.raises(EnqueueError, match=words):
            client.enqueue("t", connection=connection)
