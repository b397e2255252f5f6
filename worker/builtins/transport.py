"""Sending one guarded HTTP request, and judging its answer."""

import asyncio
import re
import socket
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any
from urllib.parse import quote, urlsplit

import aiohttp
from yarl import URL

from tickwell import __version__
from tickwell.handlers.failures import JobFailure, PermanentFailure
from tickwell.settings import load_settings
from tickwell.worker.builtins.addresses import AllowList
from tickwell.worker.outcomes import clean

_MOST_BYTES_READ = 64 * 1024
_LONGEST_HEADER = 128 * 1024
_MOST_HEADERS = 500
_LONGEST_RETRY_AFTER = 86400
_DEFAULT_HEADERS = {"user-agent": f"tickwell/{__version__}", "accept-encoding": "identity"}
_CODES = {
    401: "AUTHENTICATION_FAILED",
    403: "AUTHENTICATION_FAILED",
    404: "NOT_FOUND",
    410: "NOT_FOUND",
    408: "TIMEOUT",
    429: "RATE_LIMITED",
}


@cache
def _allow_list() -> AllowList:
    return AllowList(load_settings().http_allow)


class _Guard:
    """Makes the sockets, so it judges the very address that is about to be connected to, whatever DNS says."""

    def __init__(self, url: str) -> None:
        self.refused: str | None = None
        self.admitted = False
        self._host = urlsplit(url).hostname or ""

    def __call__(self, target: tuple[Any, ...]) -> socket.socket:
        family, kind, protocol, _, (address, *_) = target
        if not _allow_list().permits(self._host, address):
            self.refused = address
            raise PermissionError(f"{address} is not a public address")
        self.admitted = True
        return socket.socket(family, kind, protocol)


async def send(
    method: str,
    url: str,
    headers: Mapping[str, str],
    body: bytes | None,
    timeout: float,
    *,
    backoff: float = 0,
    until_gone: bool = False,
) -> dict[str, Any]:
    """Return the receipt of a success. A failure's receipt is the message of what is raised.

    `Retry-After` can lengthen the caller's `backoff`, and never shorten it. With `until_gone`, 410 is the only
    status that is not worth another attempt.
    """
    guard, started = _Guard(url), time.monotonic()
    try:
        async with (
            asyncio.timeout(timeout),
            aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(socket_factory=guard),
                timeout=aiohttp.ClientTimeout(),
                auto_decompress=False,
                skip_auto_headers=["content-type"],
                max_line_size=_LONGEST_HEADER,
                max_field_size=_LONGEST_HEADER,
                max_headers=_MOST_HEADERS,
                middlewares=[_send_once],
            ) as session,
            session.request(
                method, _as_given(url), headers={**_DEFAULT_HEADERS, **headers}, data=body, allow_redirects=False
            ) as response,
        ):
            text = await _start_of_body(response, timeout - (time.monotonic() - started))
    except TimeoutError:
        raise JobFailure(f"No answer within {timeout:g} s.", code="TIMEOUT") from None
    except aiohttp.InvalidURL as error:
        raise PermanentFailure(f"payload.url is not valid: {error}", code="PAYLOAD_INVALID") from None
    except aiohttp.ClientResponseError as error:
        # It was received, and may have succeeded. Another attempt would deliver it again and learn no more.
        raise PermanentFailure(f"Cannot read the answer: {error.message[:200]}", code="ANSWER_UNREADABLE") from None
    except (aiohttp.ClientError, OSError) as error:
        if guard.refused and not guard.admitted:
            message = f"{guard.refused} is not a public address. List it in TICKWELL_HTTP_ALLOW to call it."
            raise PermanentFailure(message, code="TARGET_REFUSED") from None
        raise JobFailure(str(error) or type(error).__name__, code="NETWORK_ERROR") from None

    status, milliseconds = response.status, round((time.monotonic() - started) * 1000)
    if 200 <= status < 300:
        return {"status": status, "duration_ms": milliseconds, "body": clean(text, 4000)}
    receipt = f"HTTP {status} after {milliseconds} ms: {clean(text, 1000)}".removesuffix(": ")
    code = _CODES.get(status, "REDIRECTED" if status < 400 else "UPSTREAM_4XX" if status < 500 else "UPSTREAM_5XX")
    if status not in (408, 429) and status < 500:
        if not until_gone or status == 410:
            raise PermanentFailure(receipt, code=code)
        code = "UPSTREAM_4XX" if status in _CODES else code  # Their own codes end a job.
    asked = retry_after(response.headers.get("retry-after", ""), datetime.now(UTC))
    raise JobFailure(receipt, code=code, retry_after=None if asked is None else max(asked, backoff))


async def _send_once(request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """On these errors aiohttp would send a GET or PUT again by itself, which no attempt would count."""
    try:
        return await handler(request)
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        raise aiohttp.ClientConnectionError(str(error)) from None


def _as_given(url: str) -> URL:
    """Escape only what cannot be sent. A signed address stops working if `%2F` or `%40` is spelled another way."""
    parts = urlsplit(url)
    path, query = (
        quote(re.sub("%(?![0-9A-Fa-f]{2})", "%25", text), safe="%/?:@!$&'()*+,;=[]")
        for text in (parts.path, parts.query)
    )
    try:
        authority = URL(url).raw_authority
    except ValueError as error:
        raise aiohttp.InvalidURL(url) from error
    return URL.build(scheme=parts.scheme, authority=authority, path=path, query_string=query, encoded=True)


async def _start_of_body(response: aiohttp.ClientResponse, time_left: float) -> str:
    """The status has settled the outcome, so a body that is slow or breaks off must not cause a resend."""
    body = b""
    try:
        async with asyncio.timeout(min(time_left / 2, 5)):
            while len(body) < _MOST_BYTES_READ and (chunk := await response.content.read(_MOST_BYTES_READ)):
                body += chunk
    except (aiohttp.ClientError, OSError):
        pass
    return body[:_MOST_BYTES_READ].decode(errors="replace")


def retry_after(header: str, now: datetime) -> float | None:
    """The header holds seconds or a date."""
    try:
        if header.strip().isdigit():
            seconds = float(header)
        else:
            date = parsedate_to_datetime(header)
            seconds = (date.replace(tzinfo=date.tzinfo or UTC) - now).total_seconds()
    except (ValueError, OverflowError):
        return None
    return min(max(seconds, 0), _LONGEST_RETRY_AFTER)
