"""Keeping the dev cluster's processes running, and stopping them in order."""

import math
import signal
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path

from tickwell.cli.dev_log import MergedLog
from tickwell.cli.dev_reload import Saves
from tickwell.cli.local_node import LocalNode
from tickwell.embedded.server import EmbeddedPostgres
from tickwell.errors import InputError, TickwellError

_TURN = 0.1
_LONGEST_PAUSE = 8
# How long running jobs may keep saved code waiting, before they are handed back.
_RELOAD_GRACE = 2
_BAD_INPUT = 2


class DevCluster:
    def __init__(self, log: MergedLog, postgres: EmbeddedPostgres | None, saves: Saves | None = None) -> None:
        self.nodes: list[LocalNode] = []
        self._log = log
        self._postgres = postgres
        self._saves = saves
        # Workers that are making way for saved code, and when to hurry each.
        self._outdated: dict[LocalNode, float] = {}
        self._saved: set[Path] = set()
        self._awaiting_a_save: set[LocalNode] = set()
        self._stop_requests = 0
        self._pauses: dict[LocalNode, float] = {}
        self._restart_at: dict[LocalNode, float] = {}
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # Under nohup, a hang-up must stay ignored.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._request_stop)

    def add(self, name: str, arguments: Sequence[str], environment: Mapping[str, str]) -> None:
        self.nodes.append(LocalNode(name, arguments, environment, self._log.add))

    def wait_until_ready(self) -> bool:
        """False if told to stop first. A node that cannot even start has a mistake to report."""
        while starting := [node for node in self.nodes if not node.ready and not self._needs_a_save(node)]:
            for node in starting:
                if (status := node.status) is not None and not self._needs_a_save(node):
                    if status == _BAD_INPUT:
                        raise InputError(node.last_words())
                    raise TickwellError(f"{node.name} did not start: {node.last_words()}")
            if self._stop_requests:
                return False
            time.sleep(_TURN / 5)
        return True

    def supervise(self) -> None:
        while not self._stop_requests:
            self._log.print_for(_TURN)
            if self._postgres is not None and not self._postgres.running:
                self._log.note("PostgreSQL died; starting it again.")
                self._postgres.start()
            if self._saves is not None and (saved := self._saves.take()):
                self._reload(saved)
            for node in self.nodes:
                self._keep_running(node)

    def drain(self, grace: float) -> None:
        """Let running jobs finish. A second Ctrl-C hands them back, and a third waits for nothing."""
        self._log.note("Stopping. Press Ctrl-C again to hand running jobs back at once.")
        deadline = time.monotonic() + grace + 5
        passed_on = 0
        while self._stop_requests < 3 and time.monotonic() < deadline and any(n.status is None for n in self.nodes):
            if passed_on < self._stop_requests:
                passed_on += 1
                for node in self.nodes:
                    node.send(signal.SIGTERM)
                    node.send(signal.SIGCONT)
            self._log.print_for(_TURN)
        self._log.flush()

    def close(self) -> None:
        for node in self.nodes:
            node.kill()

    def _request_stop(self, *_: object) -> None:
        self._stop_requests += 1

    def _needs_a_save(self, node: LocalNode) -> bool:
        return self._saves is not None and node.kind == "worker" and node.status == _BAD_INPUT

    def _reload(self, saved: list[Path]) -> None:
        more = f" and {len(saved) - 1} more" if saved[1:] else ""
        self._log.note(f"{saved[0]}{more} changed; reloading the workers.")
        self._saved.update(saved)
        self._awaiting_a_save.clear()
        for node in self.nodes:
            if node.kind == "worker" and node not in self._outdated:
                self._restart_at.pop(node, None)
                self._outdated[node] = time.monotonic() + _RELOAD_GRACE
                node.send(signal.SIGTERM)

    def _replace(self, node: LocalNode) -> None:
        if node.status is not None:
            # Python trusts a compiled file if the source has the same size and was saved in the same second.
            for path in self._saved:
                with suppress(OSError):
                    Path(cache_from_source(path.absolute())).unlink()
            del self._outdated[node]
            node.start()
        elif time.monotonic() >= self._outdated[node]:
            self._outdated[node] = math.inf
            node.send(signal.SIGTERM)

    def _keep_running(self, node: LocalNode) -> None:
        if node in self._outdated:
            self._replace(node)
        elif node.ready:
            self._pauses.pop(node, None)
        elif (status := node.status) is not None and self._needs_a_save(node):
            if node not in self._awaiting_a_save:
                self._awaiting_a_save.add(node)
                self._log.note(f"{node.name} cannot start; waiting for the next save.")
        elif status is not None and node not in self._restart_at:
            # The pause grows while the node fails to start, as it does with a mistake in the app.
            pause = self._pauses[node] = min(2 * self._pauses.get(node, 0.5), _LONGEST_PAUSE)
            self._restart_at[node] = time.monotonic() + pause
            ending = f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
            self._log.note(f"{node.name} {ending}; starting it again in {pause:g} s.")
        elif node in self._restart_at and time.monotonic() >= self._restart_at[node]:
            del self._restart_at[node]
            node.start()
