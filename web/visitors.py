"""Leaving it to the application that mounts the dashboard to say who may come in."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import KW_ONLY, dataclass

from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from tickwell.web.gate import PROBES, takes_token
from tickwell.web.root_path import split_path

_VISITOR = "tickwell.visitor"


@dataclass(frozen=True)
class Visitor:
    """Somebody who may see the dashboard. The audit log credits their changes to `dashboard:<name>`."""

    name: str
    _: KW_ONLY
    may_change: bool = False


Verdict = Visitor | Response | bool | None
Authorize = Callable[[Request], Verdict | Awaitable[Verdict]]


def visitor_of(request: Request) -> Visitor | None:
    """None where people sign in by token."""
    return request.scope.get(_VISITOR)


class Authorization:
    """Stands outermost, so that `authorize` sees the request, and may answer it, as its own application would."""

    def __init__(self, app: ASGIApp, authorize: Authorize) -> None:
        self._app = app
        self._authorize = authorize

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # The API has no defence against other sites' forms, so no cookie may open it.
        if scope["type"] != "http" or takes_token(path := split_path(scope, "")[1]) or path in PROBES:
            return await self._app(scope, receive, send)
        verdict = await self._ask(Request(scope))
        if isinstance(verdict, Response):
            await verdict(scope, receive, send)
        else:
            await self._app({**scope, _VISITOR: verdict}, receive, send)

    async def _ask(self, request: Request) -> Visitor | Response:
        try:
            # A plain function may well ask a database. An async one only makes its coroutine on the thread.
            verdict: object = await run_in_threadpool(self._authorize, request)
            if inspect.isawaitable(verdict):
                verdict = await verdict
        except HTTPException as refusal:
            return PlainTextResponse(str(refusal.detail), refusal.status_code, refusal.headers)
        if isinstance(verdict, Visitor | Response):
            return verdict
        if verdict is True:
            return Visitor("", may_change=True)
        if not verdict:
            return PlainTextResponse("You may not see this dashboard.", 403)
        # An anonymous user's object is true as well.
        raise TypeError(f"authorize returned a {type(verdict).__name__}. Return a Visitor, a Response, True or False.")
