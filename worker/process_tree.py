"""Child processes: where they start, and killing one together with everything that it started."""

import os
import signal
import subprocess
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

_home = "/"


def settle_here() -> None:
    """Children start in this folder from now on. A handler may move the whole process, and then delete its folder."""
    global _home
    with suppress(OSError):
        _home = os.getcwd()


def home() -> str:
    return _home if os.path.isdir(_home) else "/"


def watch_group(leader: int) -> "subprocess.Popen[bytes]":
    """Start a shell that kills the group if this process goes, even by kill -9: its input then ends."""
    return subprocess.Popen(
        ["/bin/sh", "-c", f"trap '' TERM INT HUP; read _ || kill -9 -{leader}"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        cwd="/",
    )


def stop_watching(watcher: "subprocess.Popen[bytes]") -> None:
    watcher.communicate(b"\n")


def kill_tree(leader: int) -> None:
    """Kill a process group and, where /proc shows them, descendants that have left it."""
    # Stopped first, so that nothing forks or dies, and so orphans its children, while we look.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGSTOP)
    for pid in _descendants(leader):
        with suppress(ProcessLookupError, PermissionError):
            os.kill(pid, signal.SIGKILL)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def _descendants(ancestor: int) -> list[int]:
    children = defaultdict(list)
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            parent = (process / "stat").read_bytes().rpartition(b")")[2].split()[1]
            children[int(parent)].append(int(process.name))
    found = children.pop(ancestor, [])
    for pid in found:
        found += children.pop(pid, [])
    return found
