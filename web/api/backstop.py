"""The backstop: an outside cron calls in, and this process stands in for a scheduler and a worker."""

import threading
import time
from collections import Counter
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import Field

from tickwell.app import App
from tickwell.scheduler import run_once
from tickwell.settings import Settings
from tickwell.web.api.shapes import Output
from tickwell.worker.builtins import builtin_job_types
from tickwell.worker.program import check_worker, run_burst


class BackstopCounts(Output):
    busy: bool = Field(default=False, description="This replica was already at it, so this call did nothing.")
    led: bool = Field(default=False, description="No leader was alive, so this call took the lease.")
    ticks_enqueued: int = 0
    done: int = 0
    failed: int = 0
    dead: int = 0
    cancelled: int = 0
    put_back: int = 0


def backstop_routes(settings: Settings, app: App | None) -> APIRouter:
    router = APIRouter(tags=["backstop"])
    job_types = builtin_job_types(settings, allow_command=False, allow_sql=False) | app.job_types if app else {}
    check_worker(job_types, settings)
    # The lease and the claim make overlapping passes safe. This only spares the database their connections.
    one_pass = threading.Lock()

    def run_pass(budget: float) -> BackstopCounts:
        deadline = time.monotonic() + budget
        expansion = run_once(settings, budget / 2 if app else budget)
        statuses: Counter[str] = Counter()
        if app is not None and (left := deadline - time.monotonic()) > 0:
            statuses = run_burst(app, settings, budget=left, job_types=job_types)
        return BackstopCounts(
            led=expansion.led,
            ticks_enqueued=expansion.ticks_enqueued,
            done=statuses["done"],
            failed=statuses["failed"],
            dead=statuses["dead"],
            cancelled=statuses["cancelled"],
            put_back=statuses["pending"],
        )

    @router.get("/cron/run", name="run_cron")
    @router.post("/jobs/run", name="run_jobs")
    def run(response: Response, budget: Annotated[float, Query(ge=1, le=900)] = 25) -> BackstopCounts:
        """Takes CRON_SECRET. Expands what is due unless a leader is alive, then runs jobs, in `budget` seconds."""
        response.headers["Cache-Control"] = "no-store"
        if not one_pass.acquire(blocking=False):
            return BackstopCounts(busy=True)
        try:
            return run_pass(budget)
        finally:
            one_pass.release()

    return router
