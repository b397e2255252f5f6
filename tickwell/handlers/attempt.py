"""One claim of one job, as a worker holds it."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(slots=True, eq=False)
class Attempt:
    # These come from `tickwell.claim_jobs`, in its order.
    job_id: int
    run: int
    number: int
    max_attempts: int
    crashes: int
    job_type: str
    queue: str
    payload_json: str
    idempotency_key: str | None
    schedule: str | None
    scheduled_for: datetime | None
    org: str | None
    gated: bool
    traceparent: str | None

    started: float = 0
    # Why the handler must stop, once it must.
    stop_code: str | None = None
    committed: bool = False
