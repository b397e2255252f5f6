"""Tickwell inside an application's own asyncio process: its nodes, and its dashboard."""

from starlette.types import ASGIApp, Receive, Scope, Send

from tickwell.app import App
from tickwell.clients.client import Client
from tickwell.errors import InputError
from tickwell.integrations.in_process import Running, running
from tickwell.settings import load_settings
from tickwell.storage.threads import in_thread
from tickwell.web.visitors import Authorization, Authorize, Visitor

__all__ = ["Running", "Visitor", "dashboard", "running"]


def dashboard(app: App, *, authorize: Authorize | None = None) -> ASGIApp:
    """The dashboard and the HTTP API, to mount under any path.

    People sign in with the tokens of `tickwell web`, unless `authorize` is given. That is a plain or async function of
    the Starlette request. It returns a `Visitor`, True for full rights, False or None to refuse, or a response to send
    instead, such as a redirect to a login page. The API takes tokens either way.
    """
    if not isinstance(app, App):
        raise InputError(f"dashboard() takes your tickwell.App, not a {type(app).__name__}.")
    if authorize is not None and not callable(authorize):
        raise InputError("authorize must be a function that takes the request.")
    return _Dashboard(app) if authorize is None else Authorization(_Dashboard(app), authorize)


class _Dashboard:
    """Built at the first request: at import, neither the settings nor the job types need be there yet."""

    def __init__(self, app: App) -> None:
        self._app = app
        self._built: tuple[Client, ASGIApp] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Tests give the app another client, on another database.
        client, built = self._app.client, self._built
        if built is None or built[0] is not client:
            self._app.import_modules()
            built = self._built = client, await in_thread(self._build, client)
        await built[1](scope, receive, send)

    def _build(self, client: Client) -> ASGIApp:
        from tickwell.web.app import create_app

        return create_app(load_settings(database_url=client._dsn), self._app)
