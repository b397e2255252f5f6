"""The dashboard's cookies, which reach only the path that it is served under."""

from fastapi import Request, Response

from tickwell.web.root_path import root_of


def cookies_named(request: Request, name: str) -> list[str]:
    """A dashboard higher up on this host, even on another port, sends one of the same name."""
    pairs = (pair.strip().partition("=") for line in request.headers.getlist("cookie") for pair in line.split(";"))
    return [value for key, _, value in pairs if key == name]


def set_cookie(request: Request, response: Response, name: str, value: str, seconds: int | None) -> None:
    secure = request.headers.get("x-forwarded-proto", request.url.scheme).startswith("https")
    # Lax, so that a link in an alert opens signed in.
    response.set_cookie(
        name, value, seconds, path=root_of(request) or "/", httponly=True, samesite="lax", secure=secure
    )


def delete_cookie(request: Request, response: Response, name: str) -> None:
    response.delete_cookie(name, path=root_of(request) or "/")
