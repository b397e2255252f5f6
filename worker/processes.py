"""A pool of child processes, for handlers that must be killable or might take their process down."""

import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from tickwell.handlers.attempt import Attempt
from tickwell.handlers.job_type import JobType
from tickwell.settings import Settings
from tickwell.worker.outcomes import Outcome, stopped
from tickwell.worker.process_tree import kill_tree, stop_watching, watch_group


class _Child:
    def __init__(self, settings: Settings, node: str) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            # -P keeps the user's own files from shadowing a module before Tickwell is loaded.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "tickwell.worker.child", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
            self._channel = Connection(ours.detach())
        self._watcher = watch_group(self._process.pid)
        self._channel.send((os.getcwd(), sys.path, settings, node))

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def run(self, attempt: Attempt, job_type: JobType[Any], on_start: Callable[[], None]) -> Outcome:
        self._channel.send((job_type.app.source, job_type.handler.__module__, attempt))
        while (outcome := self._receive(attempt)) is None:
            on_start()
        return outcome

    def end(self) -> str:
        """Kill whatever is left of it, and say how it ended."""
        kill_tree(self._process.pid)
        self._channel.close()
        stop_watching(self._watcher)
        status = self._process.wait()
        return f"exited with status {status}" if status >= 0 else f"was killed by a signal: {signal.strsignal(-status)}"

    def _receive(self, attempt: Attempt) -> Outcome | None:
        # End of file is not enough: a process that the handler forked may hold the channel open.
        while not self._channel.poll(0.05):
            if attempt.stop_code is not None or not self.is_alive:
                raise EOFError
        message: Outcome | None = self._channel.recv()
        return message


class Processes:
    def __init__(self, settings: Settings, node: str) -> None:
        self._settings = settings
        self._node = node
        self._places = threading.Semaphore(settings.max_processes)
        self._idle: list[_Child] = []

    def run(self, attempt: Attempt, job_type: JobType[Any], on_start: Callable[[], None]) -> Outcome:
        """Block until the attempt ends. Its `stop_code` kills the child."""
        with self._places:
            if attempt.stop_code is not None:
                return stopped(attempt, job_type)
            try:
                child = self._take_child()
            except OSError as error:
                return Outcome("release", message=f"No process could be started: {error}.", delay=5)
            try:
                outcome = child.run(attempt, job_type, on_start)
            except (EOFError, OSError):
                message = f"The handler's process {child.end()}."
                delay = job_type.retry.delay_after(attempt.number)
                return Outcome("retry", code="HANDLER_CRASHED", message=message, delay=delay)
            self._idle.append(child)
            return outcome

    def close(self) -> None:
        while self._idle:
            self._idle.pop().end()

    def _take_child(self) -> _Child:
        while True:
            try:
                child = self._idle.pop()
            except IndexError:
                return _Child(self._settings, self._node)
            if child.is_alive:
                return child
            child.end()
