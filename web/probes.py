"""/healthz and /readyz. They need no token, so they say little."""

from fastapi import APIRouter
from fastapi.responses import JSONResponse

from tickwell.errors import TickwellError
from tickwell.storage.cluster import NOW
from tickwell.storage.database import Database


def probe_routes(database: Database) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.api_route("/healthz", methods=["GET", "HEAD"])
    async def alive() -> JSONResponse:
        return JSONResponse({"ok": True, "problem": None})

    @router.api_route("/readyz", methods=["GET", "HEAD"])
    def ready() -> JSONResponse:
        try:
            database.rows(NOW)
        except TickwellError as error:
            # Taking a busy replica out of service would only make the others busier.
            if error.code != "OVERLOADED":
                return JSONResponse({"ok": False, "problem": error.code}, 503)
        return JSONResponse({"ok": True, "problem": None})

    return router
