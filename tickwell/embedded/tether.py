"""Child processes that do not outlive this one, however it ends."""

import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

# The read ends when the kernel closes our end of the pipe, which it does even after a kill -9.
# CONT lets a frozen child take the signal.
_WATCH = 'read -r _; kill -s "$1" -- "-$2"; kill -s CONT -- "-$2"'


class TetheredProcess:
    """A child in a process group of its own, which gets `last_signal` if this process dies first.

    The terminal's Ctrl-C does not reach it, so its owner decides the order in which things stop.
    """

    def __init__(self, command: Sequence[str], *, last_signal: signal.Signals = signal.SIGKILL, **options: Any) -> None:
        self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **options)
        self.pid = self._process.pid
        self.stdout = self._process.stdout
        self._watcher = subprocess.Popen(
            ["/bin/sh", "-c", _WATCH, "tickwell-tether", last_signal.name.removeprefix("SIG"), str(self.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def poll(self) -> int | None:
        """The exit status, or None while it runs."""
        status = self._process.poll()
        if status is not None:
            self._release()
        return status

    def wait(self, timeout: float | None = None) -> int:
        status = self._process.wait(timeout)
        self._release()
        return status

    def send(self, number: signal.Signals) -> None:
        self._process.send_signal(number)

    def kill(self) -> None:
        """kill -9 the child and its group, and wait for it."""
        if self.poll() is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
            self.wait()

    def _release(self) -> None:
        # The child's id is free for reuse now, so the watcher must never signal it.
        self._watcher.kill()
        self._watcher.wait()
        if self._watcher.stdin:
            self._watcher.stdin.close()
