"""A client on the caller's connection, and on its own."""

import asyncio
import multiprocessing

import psycopg
import pytest
from psycopg.rows import dict_row

from tickwell import AsyncClient, Client, DatabaseUnavailable, EnqueueError, NewJob

COUNT = "select count(*) from tickwell.job_queue"


def test_a_job_commits_and_rolls_back_with_the_callers_transaction(dsn, db):
    with psycopg.connect(dsn, row_factory=dict_row, cursor_factory=psycopg.ClientCursor) as connection:
        Client().enqueue("undone", connection=connection)
        connection.rollback()
        Client().enqueue_many([NewJob("kept")] * 2, connection=connection)
        assert db.value(COUNT) == 0
    assert db.column("select job_type from tickwell.job_queue") == ["kept", "kept"]


def test_the_async_client_does_the_same(dsn, db):
    async def main():
        async with AsyncClient(dsn) as client, await psycopg.AsyncConnection.connect(dsn) as connection:
            await client.enqueue("undone", connection=connection)
            await connection.rollback()
            first = await client.enqueue("kept", idempotency_key="k", connection=connection)
            await connection.commit()
            assert await client.enqueue("kept", idempotency_key="k") == (first.id, False)
            with pytest.raises(EnqueueError, match="AsyncConnection"):
                await client.enqueue("t", connection=db.connection)
            await client.jobs.cancel(first.id)

    asyncio.run(main())
    assert db.rows("select job_type, status from tickwell.job_queue") == [("kept", "cancelled")]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_client_works_on_both_sides_of_a_fork(client, db):
    client.enqueue("parent")
    child = multiprocessing.get_context("fork").Process(target=client.enqueue, args=("child",))
    child.start()
    child.join(30)
    client.enqueue("parent")
    assert db.column("select job_type from tickwell.job_queue order by id") == ["parent", "child", "parent"]


def test_a_client_says_why_the_database_is_away_and_recovers_with_it(own_postgres):
    with Client(own_postgres.dsn) as client:
        client.enqueue("t")
        own_postgres.stop()
        with pytest.raises(DatabaseUnavailable, match="refused") as failure:
            client.enqueue("t")
        own_postgres.start()
        assert client.enqueue("t").created
    assert own_postgres.password not in str(failure.value)
