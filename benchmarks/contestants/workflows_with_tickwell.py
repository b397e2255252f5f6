"""The app of benchmarks/workflows.py."""

from protocol import started

from tickwell import App

app = App()


def add_one(number: int) -> int:
    return number + 1


@app.job
def five_steps(job):
    started(0)
    number = 0
    for place in range(5):
        number = job.step(f"step {place}", add_one, number)
    return number


@app.job
async def part(job):
    return "x" * job.payload["size"] or None


@app.job
def whole(job):
    count, size = job.payload["count"], job.payload["size"]
    return len(job.gather("parts", (part.new_job({"n": n, "size": size}) for n in range(count))))
