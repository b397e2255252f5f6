from contextlib import suppress

import psutil


def descendants(pid):
    return psutil.Process(pid).children(recursive=True)


def survivors(processes):
    """An orphan stays a zombie in a container whose first process reaps nothing, and that is dead enough."""
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive
