"""Schemathesis, seeded, against the server's own OpenAPI document."""

import subprocess
import sys

from tests.web.tokens import FULL

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def test_no_generated_request_breaks_the_contract(server, api):
    api.post("/api/jobs/enqueue", json={"type": "a"})
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", "--seed=5"]
    command += [f"--header=Authorization: Bearer {FULL}", f"--checks={CHECKS}", "--phases=examples,fuzzing"]
    command += ["--max-examples=12", "--exclude-tag=backstop", "--generation-database=none", "--no-shrink"]
    command += ["--suppress-health-check=all", "--request-timeout=60"]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
