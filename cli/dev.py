"""`tickwell dev`: a whole cluster on this machine."""

import fcntl
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from tickwell import __version__
from tickwell.cli import demo
from tickwell.cli.dev_cluster import DevCluster
from tickwell.cli.dev_log import MergedLog
from tickwell.cli.dev_reload import Saves
from tickwell.cli.output import print_table, say
from tickwell.embedded.dev_address import DEV_FOLDER, owner_only, publish_dev_url
from tickwell.embedded.server import EmbeddedPostgres, free_port, remembered_secret
from tickwell.errors import InputError, TickwellError
from tickwell.settings import Settings, environment, load_settings
from tickwell.storage.migrate import migrate
from tickwell.values.checks import check_count

_WEB_PORT = 8080


def dev(
    *,
    app: str | None = None,
    reload: bool = False,
    schedulers: int = 3,
    workers: int = 2,
    port: int | None = None,
    use_database_url: bool = False,
    allow_command: bool = False,
    allow_sql: bool = False,
) -> None:
    """Run PostgreSQL, schedulers, workers and the dashboard, until Ctrl-C. Data is kept in .tickwell/.

    Parameters
    ----------
    app
        Your handlers, as module:attribute, from the current folder. Without it, demo schedules run.
    reload
        Restart the workers when a Python file in this folder is saved.
    schedulers
        How many schedulers to start.
    workers
        How many workers to start.
    port
        The dashboard's port. By default 8080, or another if that is taken.
    use_database_url
        Migrate and use the database at DATABASE_URL, instead of the embedded one.
    allow_command
        Let the workers run `command` jobs.
    allow_sql
        Let the workers run `sql` jobs.
    """
    check_count("--schedulers", schedulers, 16)
    check_count("--workers", workers, 16)
    if reload and app is None:
        raise InputError("--reload watches your own code. Name it with --app module:app.")
    if port is not None and free_port(check_count("--port", port, 65535)) != port:
        raise InputError(f"Port {port} is not free. Choose another with --port.")
    has_database_url = "DATABASE_URL" in environment()
    if use_database_url and not has_database_url:
        raise InputError("--use-database-url needs DATABASE_URL. Set it, or leave the flag out.")
    # A DATABASE_URL that is replaced may be anything, so an empty address stands in for it.
    settings = load_settings(database_url=None if use_database_url else "postgresql://")
    worker = ["worker", f"--app={demo.__name__}:app" if app is None else f"--app={app}"]
    worker += ["--allow-command"] * allow_command + ["--allow-sql"] * allow_sql

    with ExitStack() as stack:
        folder = stack.enter_context(_private_folder(Path(DEV_FOLDER).absolute()))
        postgres = None if use_database_url else stack.enter_context(_database_in(folder, nodes=schedulers + workers))
        dsn = settings.dsn if postgres is None else postgres.url()
        migrate(dsn)
        stack.enter_context(publish_dev_url(folder, dsn))
        if app is not None:
            demo.remove_from(dsn)
        elif use_database_url:
            stack.callback(demo.remove_from, dsn)

        token = settings.api_token.get_secret_value() if settings.api_token else remembered_secret(folder / "token")
        port = port or free_port(_WEB_PORT)
        saves = stack.enter_context(closing(Saves(Path.cwd()))) if reload else None
        cluster = DevCluster(MergedLog(settings.log_level), postgres, saves)
        stack.callback(cluster.close)
        for count, arguments in ((schedulers, ["scheduler"]), (workers, worker)):
            for number in range(1, count + 1):
                cluster.add(f"{arguments[0]}-{number}", arguments, _variables(settings, dsn))
        cluster.add("web", ["web", f"--port={port}"], _variables(settings, dsn) | {"TICKWELL_API_TOKEN": token})

        if cluster.wait_until_ready():
            say(f"Tickwell {__version__} is running. Ctrl-C stops it.\n", "bold")
            print_table(
                None,
                [
                    ("App", app or "demo schedules; run your own with --app module:app"),
                    ("Database", _describe_database(postgres, has_database_url)),
                    *_describe_dashboard(settings, port, token),
                    ("Processes", ", ".join(f"{node.name} ({node.pid})" for node in cluster.nodes)),
                    ("Try", "`tickwell status` in another terminal here, or kill -9 the leader"),
                ],
            )
            print(flush=True)
            cluster.supervise()
        cluster.drain(settings.shutdown_grace)


@contextmanager
def _private_folder(folder: Path) -> Iterator[Path]:
    """Make the folder its owner's alone, and hold it against a second `tickwell dev`."""
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            if {folder.lstat().st_uid, folder.stat().st_uid} != {os.geteuid()}:
                raise TickwellError(f"{folder} belongs to another user. Run as that user, or from another folder.")
            folder.chmod(0o700)
            lock = stack.enter_context(open(folder / "lock", "w", opener=owner_only))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            (folder / ".gitignore").write_text("*\n")
        except BlockingIOError:
            raise TickwellError("`tickwell dev` is already running in this folder. Stop that one first.") from None
        except OSError as error:
            raise TickwellError(
                f"Cannot keep data in {folder}: {error.strerror}. Run from a folder that you can write to."
            ) from None
        yield folder


def _database_in(folder: Path, nodes: int) -> EmbeddedPostgres:
    # The same folder gets the same port each time, so an address saved in another program keeps working.
    port = 20000 + zlib.crc32(bytes(folder)) % 12000
    return EmbeddedPostgres(folder / "postgres", port=port, settings={"max_connections": 100 + 20 * nodes})


def _variables(settings: Settings, dsn: str) -> dict[str, str]:
    # That a node has started is logged as `info`. The merged log applies a stricter level itself.
    level = "debug" if settings.log_level == "debug" else "info"
    variables = {**os.environ, "DATABASE_URL": dsn, "TICKWELL_LOG_LEVEL": level}
    if settings.health_port is not None:
        variables["TICKWELL_HEALTH_PORT"] = str(free_port())  # The nodes cannot share one.
    return variables


def _describe_database(postgres: EmbeddedPostgres | None, has_database_url: bool) -> str:
    if postgres is None:
        return "the one at DATABASE_URL"
    where = f"embedded PostgreSQL on port {postgres.port}; its URL is in {DEV_FOLDER}/address"
    if not has_database_url:
        return where
    return (
        f"{where}\nDATABASE_URL is replaced by it in the workers, for your app's own code too"
        "\nTo keep yours, add --use-database-url; to point other commands here, unset it"
    )


def _describe_dashboard(settings: Settings, port: int, token: str) -> list[tuple[str, str]]:
    address = f"http://127.0.0.1:{port}"
    if settings.api_token:
        return [("Dashboard", address), ("Token", "your TICKWELL_API_TOKEN")]
    # Output that is not a terminal is somebody's log.
    if not sys.stdout.isatty():
        return [("Dashboard", address), ("Token", f"in {DEV_FOLDER}/token")]
    return [("Dashboard", f"{address}/login#token={token}"), ("Token", token)]
