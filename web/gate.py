"""What a request passes before any route, in this order: its token, its size, and room to serve it."""

import asyncio

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tickwell.web.auth import Role, Tokens
from tickwell.web.errors import error_response

_BACKSTOP = ("/api/cron/run", "/api/jobs/run")
_BULK = ("/api/jobs/enqueue/batch", "/api/schedule-set", "/api/schedule-set/import")
PROBES = ("/healthz", "/readyz")
_MEBIBYTE = 2**20
_BODY_SECONDS = 30


def takes_token(path: str) -> bool:
    return path.startswith("/api/") or path == "/metrics"


class Gate:
    """A request takes a place only between its last byte and its answer's first, so slow clients hold none."""

    def __init__(self, app: ASGIApp, tokens: Tokens, places: int) -> None:
        self._app = app
        self._tokens = tokens
        self._places = places
        self._serving: set[object] = set()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] in PROBES:
            return await self._app(scope, receive, send)
        if takes_token(scope["path"]):
            if refusal := self._check_token(scope):
                return await refusal(scope, receive, send)
            # No cookie opens these routes, so it is safe to read `curl -d` as the JSON that it is.
            MutableHeaders(scope=scope)["content-type"] = "application/json"

        body = await _read_body(Request(scope, receive))
        if isinstance(body, Response):
            await body(scope, receive, send)
        elif len(self._serving) >= self._places:
            await error_response(503, "OVERLOADED", "Too many requests are waiting. Try again.")(scope, receive, send)
        else:
            await self._serve(scope, body, receive, send)

    def _check_token(self, scope: Scope) -> Response | None:
        scheme, _, token = Headers(scope=scope).get("authorization", "").partition(" ")
        # Headers arrive decoded as Latin-1, and settings as UTF-8.
        token = token.encode("latin-1").strip().decode(errors="replace")
        role = self._tokens.role_of(token) if scheme.lower() == "bearer" else None
        is_backstop = scope["path"] in _BACKSTOP
        if role is None or is_backstop != (role is Role.CRON):
            secret = "CRON_SECRET" if is_backstop else "TICKWELL_API_TOKEN"
            return error_response(401, "UNAUTHORIZED", f"Send `Authorization: Bearer` with the server's {secret}.")
        if role is Role.READ_ONLY and scope["method"] not in ("GET", "HEAD"):
            return error_response(403, "FORBIDDEN", "This token is read-only.")
        return None

    async def _serve(self, scope: Scope, body: bytes, receive: Receive, send: Send) -> None:
        unread = [{"type": "http.request", "body": body}]
        place = object()

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        async def answer(message: Message) -> None:
            self._serving.discard(place)
            await send(message)

        self._serving.add(place)
        try:
            await self._app(scope, replay, answer)
        finally:
            self._serving.discard(place)


async def _read_body(request: Request) -> bytes | Response:
    limit = (16 if request.scope["path"] in _BULK else 1) * _MEBIBYTE
    if int(request.headers.get("content-length", 0)) > limit:
        return _too_large(limit)
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > limit:
                    return _too_large(limit)
    except (TimeoutError, ClientDisconnect):
        message = f"The body did not arrive within {_BODY_SECONDS} s."
        return error_response(408, "REQUEST_TIMEOUT", message, {"Connection": "close"})
    return bytes(body)


def _too_large(limit: int) -> Response:
    return error_response(413, "PAYLOAD_TOO_LARGE", f"The body is over the limit of {limit // _MEBIBYTE} MiB.")
