"""Concurrency 10."""

import logging

import procrastinate
import uvloop
from protocol import COMMAND, COUNT, DEFAULTS, DSN, OTHER_TYPES, burst_fields, produce, started

# It warns of every app that is made in a script.
logging.getLogger("procrastinate").setLevel(logging.ERROR)
app = procrastinate.App(connector=procrastinate.PsycopgConnector(conninfo=DSN))


@app.task(name="noop")
async def noop(due):
    started(due)


@app.task(name="tick")
async def tick(timestamp):
    started(timestamp)


for name in OTHER_TYPES:
    app.task(name=name)(noop.func)


async def main():
    async with app.open_async():
        if COMMAND == "setup":
            return await app.schema_manager.apply_schema_async()
        if COMMAND in ("enqueue", "trickle"):
            return await produce(
                lambda payload: noop.defer_async(**payload), lambda payloads: noop.batch_defer_async(*payloads)
            )
        if COMMAND == "ticks":
            app.periodic(cron="* * * * * *")(tick)
        elif COMMAND == "burst":
            for number in range(COUNT):
                app.periodic(cron="{1} {2} * * * {0}".format(*burst_fields()), periodic_id=str(number))(tick)
        await app.run_worker_async(**({} if DEFAULTS else {"concurrency": 10}))


uvloop.run(main())
