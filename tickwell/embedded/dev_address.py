"""How other commands find the database of a running `tickwell dev`.

It keeps a lock on the file that holds the address, so a file left by a crash is never believed.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

DEV_FOLDER = ".tickwell"
_ADDRESS = "address"


def running_dev_url() -> str | None:
    """The address of this user's dev database in the current folder or the nearest parent, if one runs."""
    try:
        here = Path.cwd()
    except OSError:
        return None
    for folder in (here, *here.parents):
        if url := _live_address(folder / DEV_FOLDER):
            return url
    return None


def _live_address(folder: Path) -> str | None:
    try:
        # Anyone can plant a folder in a shared parent such as /tmp.
        if folder.lstat().st_uid != os.geteuid():
            return None
        with (folder / _ADDRESS).open(encoding="utf-8") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return file.read().strip() if os.fstat(file.fileno()).st_uid == os.geteuid() else None
    except (OSError, UnicodeDecodeError):
        pass
    return None


@contextmanager
def publish_dev_url(folder: Path, url: str) -> Iterator[None]:
    draft = folder / f"{_ADDRESS}.new"
    with open(draft, "w", encoding="utf-8", opener=owner_only) as file:
        print(url, file=file, flush=True)
        fcntl.flock(file, fcntl.LOCK_EX)
        address = draft.replace(folder / _ADDRESS)
        try:
            yield
        finally:
            address.unlink(missing_ok=True)


def owner_only(path: str, flags: int) -> int:
    """An `opener` for files that hold secrets."""
    return os.open(path, flags, 0o600)
