"""The JSON API under /api."""

from typing import Any

from fastapi import APIRouter, Depends, FastAPI
from fastapi.security import HTTPBearer

from tickwell.app import App
from tickwell.clients.client import Client
from tickwell.settings import Settings
from tickwell.storage.database import Database
from tickwell.web.api.backstop import backstop_routes
from tickwell.web.api.cluster import cluster_routes
from tickwell.web.api.jobs import job_routes
from tickwell.web.api.schedule_set import schedule_set_routes
from tickwell.web.api.schedules import schedule_routes
from tickwell.web.api.shapes import Error

_ERRORS: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": Error, "description": "The request was refused."},
    503: {"model": Error, "description": "The database is away, or the server is overloaded."},
}


class _ServerClient(Client):
    """A client on the server's own pool and settings."""

    def __init__(self, settings: Settings, database: Database, app: App | None) -> None:
        super().__init__(app=app, actor="api")
        self._settings = settings
        self._database = database


def mount_api(app: FastAPI, settings: Settings, database: Database, jobs_app: App | None) -> None:
    client = _ServerClient(settings, database, jobs_app)
    # The gate checks tokens. This only puts them in the OpenAPI document.
    api = APIRouter(prefix="/api", responses=_ERRORS, dependencies=[Depends(HTTPBearer(auto_error=False))])
    api.include_router(backstop_routes(settings, jobs_app))
    api.include_router(job_routes(client))
    api.include_router(schedule_routes(client))
    api.include_router(schedule_set_routes(client))
    api.include_router(cluster_routes(client, database))
    app.include_router(api)
