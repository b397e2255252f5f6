import socket

import httpx
import pytest

from tickwell.node.health import serve_health
from tickwell.settings import load_settings


def test_probes_are_served_on_an_ipv6_address():
    try:
        with socket.create_server(("::1", 0), family=socket.AF_INET6) as probe:
            port = probe.getsockname()[1]
    except OSError:
        pytest.skip("needs ::1")
    serve_health(load_settings(health_host="::1", health_port=port), [], lambda: "starting")
    with httpx.Client(base_url=f"http://[::1]:{port}", trust_env=False) as http:
        assert [http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
