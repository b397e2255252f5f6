"""/healthz and /readyz for schedulers and workers. Neither calls the database."""

import json
import socket
import threading
from collections.abc import Callable, Sequence
from typing import Any

from tickwell.errors import InputError
from tickwell.node.loop import Pulse
from tickwell.settings import Settings


def first_problem(pulses: Sequence[Pulse]) -> str | None:
    return next((f"{pulse.name}: {pulse.problem}" for pulse in pulses if pulse.problem), None)


def serve_health(
    settings: Settings,
    pulses: Sequence[Pulse],
    not_ready: Callable[[], str | None],
    beyond_help: Callable[[], str | None] = lambda: None,
) -> None:
    """Listen in the background if a port is set. Alive means that the loops turn; ready, that they succeed."""
    if settings.health_port is None:
        return
    from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

    class Probes(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path not in ("/healthz", "/readyz"):
                self.send_error(404)
                return
            problem = beyond_help() or next((f"{pulse.name}: stalled" for pulse in pulses if pulse.is_stalled), None)
            if path == "/readyz":
                problem = problem or not_ready()
            body = json.dumps({"ok": problem is None, "problem": problem}).encode()
            self.send_response(503 if problem else 200)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            pass

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in settings.health_host else socket.AF_INET

    try:
        server = Server((settings.health_host, settings.health_port), Probes)
    except OSError as error:
        raise InputError(
            f"Cannot serve health checks on {settings.health_host}:{settings.health_port}: {error.strerror}. "
            "Change TICKWELL_HEALTH_PORT or TICKWELL_HEALTH_HOST."
        ) from None
    threading.Thread(target=server.serve_forever, args=(60,), name="tickwell-health", daemon=True).start()
