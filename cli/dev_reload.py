"""Noticing that the user saved a file, for `tickwell dev --reload`."""

import queue
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tickwell.errors import InputError, TickwellError

_NOT_THE_USERS = {"__pycache__", "node_modules", "site-packages"}


class Saves:
    """Watches the Python files and the `.env` of a folder, from the moment that it is made."""

    def __init__(self, folder: Path) -> None:
        try:
            from watchfiles import watch
        except ImportError:
            raise InputError("--reload needs watchfiles. Install it with `pip install 'tickwell[embedded]'`.") from None
        self._folder = folder
        self._saved: queue.SimpleQueue[Path] = queue.SimpleQueue()
        self._closing = threading.Event()
        batches = watch(
            folder,
            watch_filter=None,
            stop_event=self._closing,
            debounce=300,
            rust_timeout=200,
            yield_on_timeout=True,
            ignore_permission_denied=True,
        )
        try:
            next(batches)  # Only this starts the watch.
        except OSError as error:
            raise TickwellError(f"Cannot watch {folder}: {error}. Set WATCHFILES_FORCE_POLLING=1.") from None
        self._thread = threading.Thread(target=self._collect, args=(batches,), name="tickwell-reload", daemon=True)
        self._thread.start()

    def take(self) -> list[Path]:
        """What has changed since the last call, relative to the folder."""
        return sorted({self._saved.get() for _ in range(self._saved.qsize())})

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2)

    def _collect(self, batches: Iterator[set[tuple[Any, str]]]) -> None:
        for batch in batches:
            for _, name in batch:
                if Path(name).is_relative_to(self._folder) and _matters(path := Path(name).relative_to(self._folder)):
                    self._saved.put(path)


def _matters(path: Path) -> bool:
    hidden = any(part.startswith(".") or part in _NOT_THE_USERS for part in path.parts)
    return path == Path(".env") or (path.suffix == ".py" and not hidden)
