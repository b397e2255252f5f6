"""The app for `tickwell worker`, and the producer."""

from protocol import COMMAND, OTHER_TYPES, produce_blocking, started

from tickwell import App, NewJob

app = App()


@app.job
async def noop(job):
    started(job.payload["due"])


@app.job
async def tick(job):
    started(job.scheduled_for.timestamp())


@app.job
async def idle_async(job):
    pass


@app.job
def idle_thread(job):
    pass


@app.job(isolation="process")
def idle_process(job):
    pass


for name in OTHER_TYPES:
    app.job(name=name)(idle_async.handler)

if __name__ == "__main__" and COMMAND in ("enqueue", "trickle"):
    produce_blocking(noop.enqueue, lambda payloads: app.client.enqueue_many([NewJob("noop", p) for p in payloads]))
