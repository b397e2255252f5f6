"""A FastAPI app that is its own scheduler, worker and dashboard. Run several, and they are a cluster."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import Annotated, Any
from uuid import uuid4

from fastapi import Depends, FastAPI, Header, HTTPException
from pydantic import BaseModel

from tickwell import App, NewJob, NotFoundError, current_job
from tickwell.integrations.asgi import dashboard, running

jobs = App("shop")
request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


class Order(BaseModel):
    email: str
    prices: list[int]


@jobs.before_enqueue
def carry_request_id(new_job: NewJob) -> None:
    new_job.meta["request_id"] = request_id.get()


@jobs.task(max_attempts=3)
async def send_receipt(order: Order) -> dict[str, Any]:
    await asyncio.sleep(0.1)  # Where the call to a mail service would be.
    return {"to": order.email, "total": sum(order.prices), "request_id": current_job().meta.get("request_id")}


@jobs.task(cron="@every 10s")
def refresh_prices() -> None:
    current_job().log.info("prices.refreshed")


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    async with running(jobs, concurrency=5):
        yield


async def note_request_id(x_request_id: Annotated[str | None, Header()] = None) -> None:
    request_id.set(x_request_id or uuid4().hex)


api = FastAPI(lifespan=lifespan, dependencies=[Depends(note_request_id)])
api.mount("/jobs", dashboard(jobs))


@api.post("/orders", status_code=202)
async def place_order(order: Order) -> dict[str, int]:
    return {"receipt": (await send_receipt.enqueue_async(order)).id}


@api.get("/receipts/{job_id}")
async def show_receipt(job_id: int) -> dict[str, Any]:
    try:
        job = await jobs.async_client.jobs.get(job_id)
    except NotFoundError:
        raise HTTPException(404) from None
    return {"status": job.status, "receipt": job.result}
