"""An asyncpg pool of 4, uvloop, and batches of 1000."""

import json
import time

import asyncpg
import uvloop
from pgqueuer import AsyncpgPoolDriver, PgQueuer, Queries
from protocol import ARGUMENT, COMMAND, COUNT, DEFAULTS, DSN, OTHER_TYPES, burst_fields, produce, started


async def main():
    driver = AsyncpgPoolDriver(await asyncpg.create_pool(DSN, min_size=4, max_size=4))
    queries, queuer = Queries(driver), PgQueuer(driver)
    if COMMAND == "setup":
        return await queries.install()
    if COMMAND in ("enqueue", "trickle"):
        return await produce(
            lambda payload: queries.enqueue("noop", json.dumps(payload).encode()),
            lambda payloads: queries.enqueue(
                ["noop"] * len(payloads), [json.dumps(p).encode() for p in payloads], [0] * len(payloads)
            ),
        )

    @queuer.entrypoint("noop")
    async def noop(job):
        started(json.loads(job.payload)["due"])

    for name in OTHER_TYPES:
        queuer.entrypoint(name)(noop)

    # A handler is told the next tick and not its own, so the first one, which only warms up, gets a guess.
    due = [time.time()]

    async def tick(schedule):
        started(ARGUMENT or due[-1])
        due.append(schedule.next_run.timestamp())

    if COMMAND == "ticks":
        queuer.schedule("tick", "* * * * * *")(tick)
    elif COMMAND == "burst":
        for number in range(COUNT):
            queuer.schedule(f"tick{number}", "{1} {2} * * * {0}".format(*burst_fields()))(tick)
    await queuer.run(**({} if DEFAULTS else {"batch_size": 1000}))


uvloop.run(main())
