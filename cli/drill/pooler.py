"""The system's PgBouncer, in transaction mode, on loopback, before the drill's database."""

import os
import shutil
import signal
import socket
import time
from pathlib import Path

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from tickwell.embedded.server import _leave_root, free_port
from tickwell.embedded.tether import TetheredProcess
from tickwell.errors import TickwellError

# Round robin moves a client to another server connection at each transaction, so session state cannot work by luck.
_SETTINGS = """
[databases]
* = host={host} port={server_port}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = {users}
pool_mode = transaction
default_pool_size = 10
server_round_robin = 1
server_login_retry = 0.2
log_connections = 0
log_disconnections = 0
"""
_PATIENCE = 60


def find_pgbouncer() -> str | None:
    # Debian installs it where only root's PATH looks.
    return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


class Pooler:
    """It keeps its address across `kill` and `start`."""

    def __init__(self, program: str, folder: Path, dsn: str) -> None:
        server = conninfo_to_dict(dsn)
        users, settings, self._log = (folder / f"pgbouncer.{suffix}" for suffix in ("users", "ini", "log"))
        self._port = free_port()
        users.write_text(f'"{server["user"]}" "{server["password"]}"\n')
        settings.write_text(
            _SETTINGS.format(host=server["host"], server_port=server["port"], port=self._port, users=users)
        )
        self._command = [*(_leave_root() if os.geteuid() == 0 else ()), program, str(settings)]
        self._process: TetheredProcess | None = None
        self.dsn = make_conninfo(dsn, port=self._port, sslmode="disable")

    def start(self) -> None:
        with self._log.open("ab") as log:
            self._process = TetheredProcess(self._command, stdout=log, stderr=log)
        deadline = time.monotonic() + _PATIENCE
        while not self._is_listening():
            if self._process.poll() is not None or time.monotonic() > deadline:
                last_line = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise TickwellError(f"PgBouncer did not start: {last_line or 'it gave no reason'}.")
            time.sleep(0.02)

    def send(self, number: signal.Signals) -> None:
        if self._process is not None:
            self._process.send(number)

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()

    def _is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0
