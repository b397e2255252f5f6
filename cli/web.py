"""`tickwell web`."""

import signal
import socket
import sys

from tickwell.errors import InputError
from tickwell.node.identity import new_node_id
from tickwell.node.logs import configure_logging, log
from tickwell.settings import framework_variables, load_settings
from tickwell.values.checks import check_count

# Longer than a balancer's usual 60 s, or it would send requests down connections that are being closed.
_KEEP_ALIVE = 75


def web(*, port: int = 8000, host: str = "127.0.0.1", app: str | None = None, root_path: str = "") -> None:
    """Serve the dashboard and the HTTP API.

    Parameters
    ----------
    port
        The port to listen on.
    host
        The address to listen on. 0.0.0.0 is every interface.
    app
        Your handlers, as module:attribute. Payloads are then checked at enqueue, and the backstop runs jobs.
    root_path
        The path under which a proxy serves this, such as /jobs. The proxy may pass it on or take it off.
    """
    import uvicorn

    from tickwell.node.alerts import watch_for_incidents
    from tickwell.node.app_loader import load_app
    from tickwell.web.app import create_app
    from tickwell.web.root_path import check_root_path

    root_path = check_root_path(root_path)
    settings = load_settings()
    configure_logging(settings, new_node_id(settings))
    loaded = None if app is None else load_app(app)
    if framework_variables:  # Loading the app may have set the framework up.
        settings = load_settings()
    application = create_app(settings, loaded, root_path=root_path)
    watch_for_incidents(settings)
    listener = _listen(host, check_count("--port", port, 65535))
    if settings.api_token is None and settings.read_token is None:
        log.warning("web.closed", reason="TICKWELL_API_TOKEN is not set, so the API and the dashboard let nobody in")
    origin = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    log.info("web.started", url=f"{origin}{root_path}/" if root_path else origin)

    # Once it has drained, uvicorn raises the signal again.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    config = uvicorn.Config(
        application,
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        ws="none",
        timeout_keep_alive=_KEEP_ALIVE,
        timeout_graceful_shutdown=int(settings.shutdown_grace),
    )
    uvicorn.Server(config).run([listener])


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error.strerror}. Change --port or --host.") from None
