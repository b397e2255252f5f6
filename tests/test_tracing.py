"""What an attempt's span says of how it ended. In a worker of its own, since loading the SDK cannot be undone."""

import json

from tests.harness import wait_until

APP = """
    import asyncio, os, time
    from opentelemetry import trace
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor
    from tickwell import App, Snooze

    exporter = ConsoleSpanExporter(out=open("spans.jsonl", "a"), formatter=lambda span: span.to_json(None) + "\\n")
    provider = TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    trace.set_tracer_provider(provider)
    app = App()
    brief = {"timeout": 0.1, "max_attempts": 1}

    @app.job(**brief)
    async def cancelled():
        await asyncio.sleep(600)

    @app.job(**brief)
    def obedient(job):
        while not job.should_stop:
            time.sleep(0.01)

    @app.job(**brief)
    def hung():
        time.sleep(600)

    app.job(name="killed", isolation="process", **brief)(lambda: time.sleep(600))
    app.job(name="crashed", isolation="process", max_attempts=1)(lambda: os._exit(3))

    @app.job(max_attempts=1)
    def leaky(job):
        raise ValueError(f"cannot reach postgresql://shop:{job.payload}@db/shop")

    @app.job
    def snoozing():
        raise Snooze("1h")
"""


def test_a_timeout_is_an_error_a_snooze_is_none_and_secrets_are_masked(cluster, client, tmp_path):
    timed_out = ("cancelled", "obedient", "hung", "killed")
    for name in (*timed_out, "leaky", "crashed", "snoozing"):
        client.enqueue(name, "hunter2")
    (path := tmp_path / "spans.jsonl").touch()
    cluster.worker(app=cluster.write_app(APP))
    wait_until(lambda: path.read_text().count("\n") == len(timed_out) + 3)

    spans = {span["name"].split()[1]: span for span in map(json.loads, path.read_text().splitlines())}
    endings = {
        name: (span["status"]["status_code"], span["attributes"].get("error.type")) for name, span in spans.items()
    }
    assert endings == dict.fromkeys(timed_out, ("ERROR", "TIMEOUT")) | {
        "leaky": ("ERROR", "ValueError"),
        "crashed": ("ERROR", "HANDLER_CRASHED"),
        "snoozing": ("UNSET", None),
    }
    assert "hunter2" not in path.read_text()
    assert "shop:***@db" in spans["leaky"]["events"][0]["attributes"]["exception.stacktrace"]
    for span in spans.values():
        assert (
            span["attributes"]["messaging.operation.name"]
            == span["attributes"]["messaging.operation.type"]
            == "process"
        )
