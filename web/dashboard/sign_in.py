"""Signing in by token, and out."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from tickwell.web.dashboard.rendering import render
from tickwell.web.dashboard.sessions import COOKIE, LIFETIME
from tickwell.web.dashboard.visit import PageRoute, SignedIn, local, read_form

router = APIRouter(route_class=PageRoute)


@router.get("/login")
async def sign_in_page(request: Request, next: str = "/") -> Response:
    return render("login", closed=request.app.state.sessions.are_closed, next=local(next), refused=False)


@router.post("/login")
async def sign_in(request: Request) -> Response:
    form, sessions = await read_form(request), request.app.state.sessions
    destination = local(form.get("next"))
    if (cookie := sessions.open(form.get("token", "").strip())) is None:
        return render("login", 401, closed=sessions.are_closed, next=destination, refused=True)
    response = RedirectResponse(destination, 303)
    secure = request.headers.get("x-forwarded-proto", request.url.scheme).startswith("https")
    # Lax, so that a link in an alert opens signed in.
    response.set_cookie(COOKIE, cookie, max_age=LIFETIME, httponly=True, samesite="lax", secure=secure)
    return response


@router.post("/logout")
async def sign_out(visit: SignedIn) -> Response:
    response = RedirectResponse("/login", 303)
    response.delete_cookie(COOKIE)
    return response
