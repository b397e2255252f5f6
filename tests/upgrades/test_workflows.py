"""A worker of the first release beside workflows. Its code still has the handler from before they had steps."""

from tests.harness import wait_until
from tickwell import NewJob

OLD_APP = """
    from tickwell import App

    app = App()

    @app.job
    def flow(job):
        return "old code"

    @app.job
    def part(job):
        return job.payload["n"] * 2
"""


def test_it_finishes_children_and_leaves_their_parent_alone(release, cluster, app, work, client):
    @app.job
    def flow(job):
        return job.gather("parts", [NewJob("part", {"n": n}) for n in range(3)]), job.wait_for("go")

    first, second = flow.enqueue().id, flow.enqueue().id
    work()
    old = cluster.worker(app=cluster.write_app(OLD_APP), python=release)
    wait_until(lambda: client.jobs.count(job_type="part", status="done") == 6)
    # One workflow stands at the head of the lane, and one between two jobs that the old worker takes in one claim.
    client.queues.pause("default")
    plain = [flow.enqueue().id]
    client.jobs.retry(second)
    plain.append(flow.enqueue().id)
    client.queues.resume("default")
    assert [client.wait(job_id, 30) for job_id in plain] == ["old code"] * 2
    assert [(job.status, job.attempts) for job in map(client.jobs.get, (first, second))] == [("pending", 0)] * 2

    work()
    assert client.wait(flow.enqueue().id, 30) == "old code"  # A job that waits without end does not trouble it.
    for job_id in (first, second):
        client.jobs.signal(job_id, "go", "yes")
    work()
    assert [client.wait(job_id, 0) for job_id in (first, second)] == [[[0, 2, 4], "yes"]] * 2
    assert old.alive and not old.events(level="error")
