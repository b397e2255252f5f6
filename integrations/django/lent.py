"""Django's connection with the manners of Tickwell's own: psycopg 3's calls, values and errors, on either driver."""

import asyncio
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager, ExitStack, asynccontextmanager
from typing import Any, NoReturn, Self, TypeVar

import psycopg
from asgiref.sync import sync_to_async
from django.db import transaction
from psycopg.rows import dict_row, tuple_row
from psycopg.types.datetime import TimestamptzLoader
from psycopg.types.json import JsonbLoader

T = TypeVar("T")


class Lent:
    """Whatever it lacks comes from the driver's own connection."""

    def __init__(self, wrapper: Any) -> None:
        self.driver = wrapper.connection
        self._alias: str = wrapper.alias

    def __getattr__(self, name: str) -> Any:
        return getattr(self.driver, name)

    def cursor(self, *arguments: Any, **options: Any) -> Any:
        if not isinstance(self.driver, psycopg.Connection):
            return _Psycopg2Cursor(self.driver, *arguments, **options)
        options.setdefault("row_factory", tuple_row)
        if arguments or "name" in options:
            cursor = self.driver.cursor(*arguments, **options)
        else:
            cursor = psycopg.Cursor(self.driver, row_factory=options["row_factory"])
        # Django's leave JSON as text, and may drop the time zone.
        cursor.adapters.register_loader("jsonb", JsonbLoader)
        cursor.adapters.register_loader("timestamptz", TimestamptzLoader)
        return cursor

    def execute(self, query: Any, params: Any = None, **options: Any) -> Any:
        return self.cursor().execute(query, params, **options)

    def transaction(self) -> AbstractContextManager[None]:
        block: AbstractContextManager[None] = transaction.atomic(self._alias)
        return block

    def commit(self) -> NoReturn:
        raise psycopg.ProgrammingError(
            "job.transaction() commits as its block ends. Raise an exception to roll it back."
        )

    rollback = commit


class _Psycopg2Cursor:
    def __init__(self, driver: Any, name: str | None = None, *, row_factory: Any = tuple_row) -> None:
        extras, extensions = sys.modules["psycopg2.extras"], sys.modules["psycopg2.extensions"]
        kind = {tuple_row: extensions.cursor, dict_row: extras.RealDictCursor}[row_factory]
        self._cursor = driver.cursor(name, cursor_factory=kind)
        extras.register_default_jsonb(self._cursor)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cursor, name)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._cursor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cursor.close()

    @property
    def rownumber(self) -> int | None:
        return None if self._cursor.description is None else int(self._cursor.rownumber)

    def execute(self, query: Any, params: Any = None, *, prepare: bool | None = None) -> Self:
        try:
            self._cursor.execute(query, params)
        except sys.modules["psycopg2"].Error as error:
            try:
                kind = psycopg.errors.lookup(error.pgcode or "")
            except KeyError:
                kind = psycopg.OperationalError if self._cursor.connection.closed else psycopg.DatabaseError
            raise kind(str(error)) from error
        return self


class AsyncLent:
    """The same for async code. It runs on the thread that Django's async ORM uses, and so in the same transaction."""

    def __init__(self, blocking: Lent) -> None:
        self._blocking = blocking

    def cursor(self, **options: Any) -> "_AsyncCursor":
        return _AsyncCursor(self._blocking.cursor(**options))

    async def execute(self, query: Any, params: Any = None, **options: Any) -> "_AsyncCursor":
        return await self.cursor().execute(query, params, **options)

    def transaction(self) -> AbstractAsyncContextManager[None]:
        return on_the_orm_thread(self._blocking.transaction())

    async def commit(self) -> NoReturn:
        self._blocking.commit()

    rollback = commit


class _AsyncCursor:
    def __init__(self, cursor: Any) -> None:
        self._cursor = cursor

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._cursor, name)
        return sync_to_async(found) if callable(found) else found

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def __aiter__(self) -> AsyncIterator[Any]:
        for row in await self.fetchall():
            yield row

    async def execute(self, query: Any, params: Any = None, **options: Any) -> Self:
        await sync_to_async(self._cursor.execute)(query, params, **options)
        return self


@asynccontextmanager
async def on_the_orm_thread(manager: AbstractContextManager[T]) -> AsyncIterator[T]:
    """Enter and leave a blocking context manager there."""
    stack = ExitStack()

    async def leave(*exception: Any) -> bool:
        leaving = asyncio.ensure_future(sync_to_async(stack.__exit__)(*exception))
        # After a cancellation, nobody is left to hear how it went.
        leaving.add_done_callback(lambda _: leaving.cancelled() or leaving.exception())
        return bool(await asyncio.shield(leaving))

    try:
        # A cancellation does not stop the thread from entering, so leaving must queue behind it even then.
        yield await sync_to_async(stack.enter_context)(manager)
    except BaseException as error:
        if not await leave(type(error), error, error.__traceback__):
            raise
    else:
        await leave(None, None, None)
