"""The system's PgBouncer, in transaction mode, on loopback."""

import os
import re
import subprocess

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from tests.harness import free_port, needs_program, wait_until
from tickwell.embedded.server import _leave_root
from tickwell.embedded.tether import TetheredProcess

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
pool_mode = {mode}
default_pool_size = {size}
server_round_robin = {round_robin:d}
server_login_retry = 0.2
"""


class PgBouncer:
    def __init__(self, folder, dsn):
        self._program = needs_program("pgbouncer")
        version = subprocess.run([self._program, "--version"], capture_output=True, text=True, check=True).stdout
        self.can_prepare = tuple(map(int, re.search(r"(\d+)\.(\d+)", version).groups())) >= (1, 21)
        self._server = conninfo_to_dict(dsn)
        self._folder = folder
        self._port = free_port()
        self._process = None
        self.dsn = make_conninfo(dsn, host="127.0.0.1", port=self._port, sslmode="disable")

    def start(self, *, prepared_statements=False, mode="transaction", size=6, round_robin=True):
        """`prepared_statements` is for the versions that can keep track of them."""
        users, settings, log = (self._folder / f"pgbouncer.{suffix}" for suffix in ("users", "ini", "log"))
        users.write_text(f'"{self._server["user"]}" "{self._server.get("password", "")}"\n')
        text = _SETTINGS.format(
            host=self._server["host"],
            server_port=self._server.get("port", 5432),
            port=self._port,
            users=users,
            mode=mode,
            size=size,
            round_robin=round_robin,
        )
        if self.can_prepare:
            text += f"max_prepared_statements = {200 if prepared_statements else 0}\n"
        settings.write_text(text)
        with log.open("wb") as output:
            prefix = _leave_root() if os.geteuid() == 0 else ()
            self._process = TetheredProcess([*prefix, self._program, str(settings)], stdout=output, stderr=output)
        wait_until(lambda: "process up" in log.read_text() or self._process.poll() is not None)
        assert self._process.poll() is None, log.read_text()

    def kill(self):
        if self._process is not None:
            self._process.kill()
