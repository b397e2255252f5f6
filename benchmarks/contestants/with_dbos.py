"""A 10 ms poll, 16 threads, backfill on, and telemetry off."""

import threading

from dbos import DBOS, DBOSClient
from protocol import COMMAND, COUNT, DEFAULTS, DSN, OTHER_TYPES, burst_fields, produce_blocking, started
from sqlalchemy import create_engine

OPTIONS = {"queue_name": "bench", "workflow_name": "noop"}


@DBOS.workflow(name="noop")
def noop(payload):
    started(payload["due"])


@DBOS.workflow(name="tick")
def tick(scheduled, context):
    started(scheduled.timestamp())


for name in OTHER_TYPES:
    DBOS.workflow(name=name)(lambda payload: None)


def enqueue():
    client = DBOSClient(system_database_url=DSN)
    engine = create_engine(DSN.replace("postgresql:", "postgresql+psycopg:"))

    def many(payloads):
        with engine.begin() as connection:
            for payload in payloads:
                client.enqueue_in_transaction(connection, OPTIONS, payload)

    produce_blocking(lambda payload: client.enqueue(OPTIONS, payload), many)
    client.destroy()


def launch():
    quiet = {"log_level": "ERROR", "enable_otlp": False, "auto_upgrade": False}
    DBOS(
        config={
            "name": "bench",
            "system_database_url": DSN,
            **({} if DEFAULTS else {"max_executor_threads": 16, "scheduler_polling_interval_sec": 1}),
            **quiet,
        }
    )
    DBOS.launch()
    DBOS.register_queue("bench", **({} if DEFAULTS else {"polling_interval_sec": 0.01}))
    crons = {"ticks": ["* * * * * *"], "burst": ["{} {} {} * * *".format(*burst_fields())] * COUNT}.get(COMMAND, [])
    DBOS.apply_schedules(
        [
            {
                "schedule_name": f"s{number}",
                "workflow_fn": tick,
                "schedule": cron,
                "context": None,
                "automatic_backfill": True,
                "queue_name": "bench",
            }
            for number, cron in enumerate(crons)
        ]
    )
    if COMMAND != "setup":
        threading.Event().wait()
    DBOS.destroy()


if COMMAND in ("enqueue", "trickle"):
    enqueue()
else:
    launch()
