"""Serving under a path. Everything inside sees the addresses that it would have at the root of a host."""

import re
from urllib.parse import quote, urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tickwell.errors import InputError

_ROOT = "tickwell.root"
# How our own addresses begin.
_OURS = re.compile(
    r"/($|(api|audit|failures|healthz|jobs|login|logout|metrics|openapi\.json|queues|readyz|schedules?|static)(/|$))"
)


def check_root_path(text: str) -> str:
    root = text.rstrip("/")
    if not re.fullmatch(r"(/(?!\.+(/|$))[^/?#%\\\s]+)*", root) or not root.isprintable():
        raise InputError(f"--root-path must be a path such as /jobs, not {text!r}.")
    if root == "/api":
        raise InputError("--root-path cannot be /api, where the API's own routes begin. Try /api/tickwell.")
    return root


def root_of(request: Request) -> str:
    """What goes before each address that a browser is given. Empty at the root of a host."""
    return str(request.scope.get(_ROOT, ""))


def split_path(scope: Scope, root_path: str) -> tuple[str, str]:
    """The root, and the address below it."""
    path: str = scope["path"]
    if root_path:
        # A proxy may pass the root on or take it off. Under /jobs, /jobs/7 can only be a job's page.
        below = path.removeprefix(root_path)
        passed_on = _OURS.match(below) if below else not _OURS.match(path)
        return root_path, (below or "/") if passed_on else path
    root: str = scope.get("root_path", "").rstrip("/")
    # FastAPI(root_path=...) adds to the root but not to the path.
    for prefix in (root, root.removeprefix(scope.get("app_root_path", "").rstrip("/"))):
        if f"{path}/".startswith(f"{prefix}/"):
            return root, path.removeprefix(prefix) or "/"
    return root, path


class RootPath:
    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app = app
        self._root_path = root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        root, path = split_path(scope, self._root_path)
        root = quote(f"/{root.lstrip('/')}".rstrip("/"), errors="replace")

        async def answer(message: Message) -> None:
            if message["type"] == "http.response.start" and 300 <= message["status"] < 400:
                headers = MutableHeaders(scope=message)
                if "location" in headers:
                    # With no scheme or host, since behind a balancer ours are not the browser's.
                    headers["location"] = root + urlsplit(headers["location"])._replace(scheme="", netloc="").geturl()
            await send(message)

        inner = {"path": path, "raw_path": quote(path, errors="replace").encode(), "root_path": "", "app_root_path": ""}
        await self._app({**scope, **inner, "path_params": {}, _ROOT: root}, receive, answer)
