import json

from tests.harness import wait_until
from tests.web.tokens import TOKENS, connect

APP = """
    from opentelemetry import trace
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor
    from tickwell import App, JobFailure

    exporter = ConsoleSpanExporter(out=open("spans.jsonl", "a"), formatter=lambda span: span.to_json(None) + "\\n")
    provider = TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    trace.set_tracer_provider(provider)
    app = App()

    def fail_once(job):
        with trace.get_tracer("shop").start_as_current_span("inside"):
            pass
        if job.attempt == 1:
            raise JobFailure("not yet", retry_after=0)

    app.job(name="threaded")(fail_once)

    @app.job
    async def on_the_loop(job):
        fail_once(job)

    @app.job(isolation="process")
    def isolated(job):
        fail_once(job)
"""


def test_one_trace_leads_from_an_enqueue_to_each_attempt(cluster, db, tmp_path):
    app = cluster.write_app(APP)
    cluster.worker()
    job_types = ("threaded", "on_the_loop", "isolated")
    with connect(cluster.web("--app", app, env=TOKENS)) as api:
        for job_type in job_types:
            api.post("/api/jobs/enqueue", json={"type": job_type}).raise_for_status()
    wait_until(lambda: db.value("select count(*) from tickwell.job_queue where status = 'done'") == 3)

    spans = [json.loads(line) for line in (tmp_path / "spans.jsonl").read_text().splitlines()]
    by_id = {span["context"]["span_id"]: span for span in spans}
    for job_type in job_types:
        first, second = (span for span in spans if span["name"] == f"process {job_type}")
        assert first["parent_id"] == second["parent_id"]
        assert by_id[first["parent_id"]]["name"] == "enqueue"
        assert [span["status"]["status_code"] for span in (first, second)] == ["ERROR", "UNSET"]
        for attempt in (first, second):
            assert [span["name"] for span in spans if by_id.get(span["parent_id"]) is attempt] == ["inside"]
    assert len({span["context"]["trace_id"] for span in spans if span["name"] == "inside"}) == 3
