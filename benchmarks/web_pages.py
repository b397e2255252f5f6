"""Times every page and list route over a million jobs, and looks at 100,000 watched schedules.

Run it as `python -m benchmarks.web_pages`.
"""

import argparse
import os
import secrets
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import psycopg

from tickwell.embedded.server import EmbeddedPostgres, free_port
from tickwell.node.logs import configure_logging
from tickwell.node.watching import review_watches
from tickwell.settings import load_settings
from tickwell.storage.migrate import migrate
from tickwell.storage.session import Session

TARGET_MS = 300
ROUNDS = 5

SCHEDULES = """
    insert into tickwell.schedules (name, job_type, cron, timezone, org, alert_after)
    select 'report-' || n, 'type-' || n %% 20, format('%%s %%s * * *', n %% 60, n %% 24),
           (array['UTC', 'Europe/Berlin', 'America/New_York'])[1 + n %% 3], 'org-' || n %% 1000, '30 minutes'
    from generate_series(1, %(schedules)s) as n
"""

# Six days of history of 300 job types, oldest first: 1% dead and one in seven a tick. The newest are waiting.
JOBS = """
    insert into tickwell.job_queue (
        job_type, queue, org, payload, idempotency_key, status, attempts, runs, max_attempts, schedule, scheduled_for,
        created_at, run_at, started_at, finished_at, locked_by, error_code, error
    )
    select 'type-' || n %% 300, 'queue-' || n %% 4, 'org-' || n %% 1000, jsonb_build_object('invoice_id', n),
           'key-' || n, status, ran::int, ran::int, 5,
           case when n %% 7 = 0 then 'report-' || 1 + n %% %(schedules)s end,
           case when n %% 7 = 0 then at end, at, at, case when ran then at + interval '5 ms' end,
           case when ran then at + interval '5 ms' * (1 + 1.01 ^ (n %% 701)) end,
           case when status = 'done' then 'worker:1:abcd' end,
           case when status = 'dead' then 'CODE_' || n %% 3 end,
           case when status = 'dead' then 'The card was declined.' end
    from (
        select n, n <= %(jobs)s - %(waiting)s as ran,
               now() - interval '6 days' * greatest(1 - n::float8 / (%(jobs)s - %(waiting)s), 1e-5) as at,
               case when n > %(jobs)s - %(waiting)s then 'pending'
                    when n %% 101 = 0 then 'dead' else 'done' end as status
        from generate_series(1, %(jobs)s) as n
    ) as job
"""

AFTERWARDS = (
    """
    insert into tickwell.failed_attempts
    select id, 1, 1, started_at, finished_at, job_type, queue, 'worker:1:abcd', error_code, error, 'Traceback'
    from tickwell.job_queue where status = 'dead'
    """,
    "set work_mem = '256MB'",
    "select tickwell.add_endings('-infinity', now()), tickwell.note_successes('-infinity', now())",
    "vacuum analyze",
    "checkpoint",
)


def days_ago(days: float) -> str:
    return f"{datetime.now(UTC) - timedelta(days=days):%Y-%m-%dT%H:%M:%SZ}"


def paths() -> list[str]:
    statuses = ("pending", "running", "done", "failed", "dead", "cancelled", "skipped")
    searches = [
        "",
        "before=1000",
        *(f"status={status}" for status in statuses),
        *("status=failed&status=dead", "type=type-3", "type=none", "queue=queue-1", "queue=none", "org=org-7"),
        *("org=none", "errorCode=CODE_1", "errorCode=NONE", "schedule=report-8", "schedule=none"),
        *("idempotencyKey=key-77", "type=type-3&status=dead", "type=type-3&queue=queue-0", "type=none&status=done"),
        *(f"since={days_ago(-1)}", f"until={days_ago(3)}", f"until={days_ago(9)}"),
        f"since={days_ago(5.01)}&until={days_ago(5)}",
    ]
    on_the_page = [
        "",
        *(f"status={status}" for status in statuses),
        *("job_type=type-3", "job_type=none", "queue=none", "org=org-7", "org=none", "error_code=CODE_1"),
        *("schedule=report-8", "idempotency_key=key-77", "within=1s", "job_type=type-3&queue=queue-0"),
        *("job_type=type-3&status=pending", "queue=none&status=pending", "job_type=none&status=dead"),
    ]
    return [
        *(f"/api/jobs?{search}" for search in searches),
        *(f"/api/schedules?{query}" for query in ("", "after=report-9", "search=none", "org=org-7", "org=none")),
        *("/api/jobs/101", "/api/queues", "/api/cluster", "/api/audit", "/api/audit?target=none", "/metrics"),
        *("/", "/failures", "/jobs/101", "/audit", "/audit?target=none"),
        *(f"/jobs?{search}" for search in on_the_page),
        *(f"/queues?window={window}" for window in ("1h", "24h", "7d")),
        "/queues?queue=queue-3&job_type=type-3&window=7d",
        *("/schedules", "/schedules?search=none", "/schedules?overdue=1", "/schedules/new", "/schedule?name=report-8"),
    ]


def seed(dsn: str, sizes: dict[str, int]) -> None:
    migrate(dsn)
    with psycopg.connect(dsn, autocommit=True) as connection:
        connection.execute(SCHEDULES, sizes)
        connection.execute(JOBS, sizes)
        for statement in AFTERWARDS:
            connection.execute(statement)


def time_watching(dsn: str) -> None:
    """Leaves a hundredth of the schedules overdue."""
    settings = load_settings(database_url=dsn, log_level="critical")
    configure_logging(settings)
    session = Session(settings, "benchmark")

    def look() -> float:
        started = time.perf_counter()
        while review_watches(session):
            pass
        return (time.perf_counter() - started) * 1000

    print("| A look at the watched schedules | ms |\n| --- | ---: |")
    print(f"| All are due at once, as after they were made | {look():.0f} |")
    session.rows("vacuum analyze tickwell.schedules")
    print(f"| None is due | {statistics.median(look() for _ in range(21)):.1f} |")
    session.rows(
        "update tickwell.schedules set watched_tick = now() - interval '1 hour', watch_at = now() where name like '%00'"
        " and not exists (select from tickwell.last_successes where schedule = name and tick > now() - interval '1h')"
    )
    took = look()
    count = session.value("select count(*) from tickwell.outages")
    print(f"| {count:,} become overdue | {took:.0f} |")
    print(f"| Those stay overdue | {statistics.median(look() for _ in range(21)):.1f} |\n", flush=True)
    session.close()


@contextmanager
def signed_in(dsn: str) -> Iterator[httpx.Client]:
    port, token = free_port(), secrets.token_hex(16)
    command = [sys.executable, "-m", "tickwell.cli", "web", f"--port={port}"]
    environment = os.environ | {"DATABASE_URL": dsn, "TICKWELL_API_TOKEN": token}
    headers = {"Authorization": f"Bearer {token}"}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, env=environment, cwd=folder) as server,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=headers, timeout=60, trust_env=False) as client,
    ):
        try:
            while server.poll() is None:
                with suppress(httpx.ConnectError):
                    client.get("/readyz")
                    break
                time.sleep(0.1)
            client.post("/login", data={"token": token})
            yield client
        finally:
            server.terminate()


def milliseconds(client: httpx.Client, path: str) -> float:
    return client.get(path).raise_for_status().elapsed.total_seconds() * 1000


def report(dsn: str) -> bool:
    """Print the table, and say whether every median met the target."""
    medians = []
    with signed_in(dsn) as client:
        print("| Path | Median ms | Worst ms |\n| --- | ---: | ---: |")
        for path in paths():
            times = [milliseconds(client, path) for _ in range(ROUNDS)]
            medians.append(statistics.median(times))
            print(f"| `{path.rstrip('?')}` | {medians[-1]:.0f} | {max(times):.0f} |", flush=True)
    print(f"\n{sum(median >= TARGET_MS for median in medians)} of {len(medians)} medians miss {TARGET_MS} ms.")
    return max(medians) < TARGET_MS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1_000_000)
    parser.add_argument("--waiting", type=int, default=100_000, help="how many of the jobs are due")
    parser.add_argument("--schedules", type=int, default=100_000)
    sizes = vars(parser.parse_args())
    with tempfile.TemporaryDirectory() as folder, EmbeddedPostgres(Path(folder) / "postgres") as postgres:
        seed(postgres.url(), sizes)
        time_watching(postgres.url())
        return 0 if report(postgres.url()) else 1


if __name__ == "__main__":
    sys.exit(main())
