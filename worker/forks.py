"""A handler's fork has a copy of the worker's connections and state, so it must never return into the worker."""

import os
import sys
import traceback
from typing import NoReturn

# How many forks lie between this process and the one that loaded the module. It only grows, and only in a fork.
generation = 0


def _count() -> None:
    global generation
    generation += 1


os.register_at_fork(after_in_child=_count)


def leave(error: BaseException | None) -> NoReturn:
    """End a fork as Python would have ended a script."""
    status: object = error.code if isinstance(error, SystemExit) else error and 1
    try:
        if error is not None and not isinstance(error, SystemExit):
            traceback.print_exception(error)
        sys.stdout.flush()
    finally:
        os._exit(status if isinstance(status, int) else 0 if status is None else 1)
