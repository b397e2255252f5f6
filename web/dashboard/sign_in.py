"""Signing in by token, and out."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from tickwell.web.dashboard.cookies import delete_cookie, set_cookie
from tickwell.web.dashboard.rendering import render
from tickwell.web.dashboard.sessions import COOKIE, LIFETIME
from tickwell.web.dashboard.visit import PageRoute, SignedIn, local, read_form
from tickwell.web.visitors import visitor_of

router = APIRouter(route_class=PageRoute)


@router.get("/login")
async def sign_in_page(request: Request, next: str = "/") -> Response:
    if visitor_of(request):
        return RedirectResponse(local(next), 303)
    return render(request, "login", closed=request.app.state.sessions.are_closed, next=local(next), refused=False)


@router.post("/login")
async def sign_in(request: Request) -> Response:
    form, sessions = await read_form(request), request.app.state.sessions
    destination = local(form.get("next"))
    if (cookie := sessions.open(form.get("token", "").strip())) is None:
        return render(request, "login", 401, closed=sessions.are_closed, next=destination, refused=True)
    response = RedirectResponse(destination, 303)
    set_cookie(request, response, COOKIE, cookie, LIFETIME)
    return response


@router.post("/logout")
async def sign_out(visit: SignedIn) -> Response:
    response = RedirectResponse("/login", 303)
    delete_cookie(visit.request, response, COOKIE)
    return response
