import pytest

from tests.harness import Cluster, Db
from tests.web.tokens import CRON, TOKENS, bearer, connect

APP = """
    from pydantic import BaseModel
    from tickwell import App, Job, PermanentFailure

    app = App()

    class Invoice(BaseModel):
        invoice_id: int

    @app.job(queue="billing")
    def charge(job: Job[Invoice]):
        return {"charged_id": job.payload.invoice_id}

    @app.job
    def explode(job):
        raise PermanentFailure("no such card", code="NO_CARD")
"""


@pytest.fixture(scope="package")
def server(databases, tmp_path_factory):
    """One web server with an app, for the tests that leave it as they found it."""
    with databases.temporary(migrated=True) as dsn:
        cluster = Cluster(tmp_path_factory.mktemp("web"), dsn)
        try:
            node = cluster.web("--app", cluster.write_app(APP), env=TOKENS)
            node.dsn = dsn
            yield node
        finally:
            cluster.close()


@pytest.fixture
def server_db(server):
    with Db(server.dsn) as db:
        db.execute("delete from tickwell.schedules")
        for table in ("job_queue", "audit_log", "paused_queues"):
            db.execute(f"delete from tickwell.{table}")
        yield db


@pytest.fixture
def api(server, server_db):
    with connect(server) as api:
        yield api


@pytest.fixture
def run_backstop(api):
    return lambda: api.post("/api/jobs/run", headers=bearer(CRON)).json()
