"""The dashboard as a Django view, so that the project's middleware, login and permissions stand before it."""

import asyncio
import threading
from collections.abc import MutableMapping
from typing import Any

from asgiref.sync import async_to_sync
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured, PermissionDenied
from django.db import connections, transaction
from django.http import HttpRequest, HttpResponse
from django.shortcuts import resolve_url
from django.urls import NoReverseMatch, is_valid_path, reverse
from django.views.decorators.csrf import csrf_exempt

from tickwell.integrations.django.project_app import app, project_variables
from tickwell.settings import load_settings

_building = threading.Lock()
# At most one, under the settings that it was built with.
_built: dict[str, Any] = {}


@csrf_exempt  # Its forms carry a token of their own.
def dashboard(request: HttpRequest, page: str = "") -> HttpResponse:
    if not hasattr(request, "user"):
        raise ImproperlyConfigured("Tickwell's dashboard needs Django's AuthenticationMiddleware.")
    user: Any = request.user
    if not user.is_authenticated:
        from django.contrib.auth.views import redirect_to_login  # Only projects that have the app can import it.

        return redirect_to_login(request.get_full_path(), _login_url())
    may_change = user.has_perm("tickwell.change_dashboard")
    if not (may_change or user.has_perm("tickwell.view_dashboard")):
        raise PermissionDenied

    # FastAPI is slow to import, and every process of the project reads its URLs.
    from tickwell.web.visitors import Authorization, Visitor

    visitor = Visitor(user.get_username(), may_change=may_change)
    return async_to_sync(_ask)(Authorization(_web_app(), lambda _: visitor), _scope_of(request, page), request.body)


for _alias in connections:
    transaction.non_atomic_requests(_alias)(dashboard)


def _login_url() -> str:
    """Many projects have no login page but the admin's."""
    usual = resolve_url(settings.LOGIN_URL)
    if usual != "/accounts/login/" or is_valid_path(usual):
        return usual
    try:
        return reverse("admin:login")
    except NoReverseMatch:
        return usual


def _web_app() -> Any:
    from tickwell.web.app import create_app

    key = repr(project_variables())
    with _building:
        if key not in _built:
            forget_the_web_app()
            _built[key] = create_app(load_settings(), app)
        return _built[key]


def forget_the_web_app() -> None:
    while _built:
        _built.popitem()[1].state.database.close()


def _scope_of(request: HttpRequest, page: str) -> dict[str, Any]:
    # Whether to believe a proxy is for SECURE_PROXY_SSL_HEADER to say.
    headers = {name.lower(): str(value) for name, value in request.headers.items()}
    headers |= {"content-length": str(len(request.body)), "x-forwarded-proto": request.scheme or "http"}
    return {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "method": request.method,
        "scheme": request.scheme,
        "path": request.path,
        "root_path": request.path.removesuffix(page).removesuffix("/"),
        "query_string": request.META.get("QUERY_STRING", "").encode("latin-1", "replace"),
        "headers": [(name.encode("latin-1"), value.encode("latin-1", "replace")) for name, value in headers.items()],
    }


async def _ask(web_app: Any, scope: dict[str, Any], body: bytes) -> HttpResponse:
    response, chunks = HttpResponse(), []
    incoming = asyncio.Queue[dict[str, Any]]()
    incoming.put_nowait({"type": "http.request", "body": body})

    async def send(message: MutableMapping[str, Any]) -> None:
        chunks.append(message.get("body", b""))
        response.status_code = message.get("status", response.status_code)
        for name, value in message.get("headers", ()):
            if name.lower() == b"set-cookie":
                response.cookies.load(value.decode("latin-1"))
            elif name.lower() != b"content-length":  # The project's middleware may change the body.
                response[name.decode("latin-1")] = value.decode("latin-1")

    await web_app(scope, incoming.get, send)
    response.content = b"".join(chunks)
    return response
