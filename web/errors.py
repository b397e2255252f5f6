"""Every failure leaves as `{"code", "message"}`."""

import json
from collections.abc import Mapping
from http import HTTPStatus

import psycopg
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from tickwell.errors import ConflictError, InputError, NotFoundError, TickwellError
from tickwell.node.logs import log
from tickwell.storage.connection import describe_error


def status_of(error: TickwellError) -> int:
    if isinstance(error, NotFoundError):
        return 404
    if isinstance(error, ConflictError):
        return 409
    if isinstance(error, InputError):
        return 413 if error.code == "PAYLOAD_TOO_LARGE" else 400
    return 503


def error_response(status: int, code: str, message: str, headers: Mapping[str, str] | None = None) -> Response:
    advice = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}.get(status, {})
    # Escaped to ASCII, since a message may quote a lone surrogate.
    body = json.dumps({"code": code, "message": message[:2000]})
    return Response(body, status, {**advice, **(headers or {})}, "application/json")


def handle_errors(app: FastAPI) -> None:
    for kind in (TickwellError, RequestValidationError, HTTPException, psycopg.Error, Exception):
        app.add_exception_handler(kind, _answer)


async def _answer(request: Request, error: Exception) -> Response:
    match error:
        case TickwellError():
            return error_response(status_of(error), error.code, str(error))
        case RequestValidationError():
            return error_response(400, InputError.code, _describe(error))
        case HTTPException(status_code=400):
            return error_response(400, InputError.code, "The body is not UTF-8 JSON, or nests too deeply.")
        case HTTPException():
            return error_response(error.status_code, HTTPStatus(error.status_code).name, error.detail, error.headers)
        case psycopg.DataError() | psycopg.IntegrityError() | psycopg.errors.ProgramLimitExceeded():
            return error_response(400, InputError.code, f"PostgreSQL refused a value: {describe_error(error)}.")
        case psycopg.Error():
            log.warning("web.query_failed", path=request.url.path, error=describe_error(error))
            return error_response(503, "DATABASE_UNAVAILABLE", f"PostgreSQL failed: {describe_error(error)}.")
    return error_response(500, "INTERNAL_ERROR", "This is a bug in Tickwell. The server's log has the traceback.")


def _describe(error: RequestValidationError) -> str:
    problems = []
    for problem in error.errors()[:10]:
        if problem["type"] == "json_invalid":
            return f"The body is not JSON: {problem['ctx']['error']} at character {problem['loc'][-1]}."
        where = ".".join(map(str, problem["loc"][1:] or problem["loc"]))
        problems.append(f"{where}: {problem['msg'].removeprefix('Value error, ')}")
    return "; ".join(problems) + "."
