"""The program that a pooled child process runs: one attempt at a time, until it is killed."""

import importlib
import os
import sys
from multiprocessing.connection import Connection
from typing import Any

from tickwell.app import App
from tickwell.handlers.job_type import JobType
from tickwell.node.app_loader import load_app
from tickwell.node.logs import configure_logging
from tickwell.worker.invocation import invoke
from tickwell.worker.outcomes import Outcome, clean
from tickwell.worker.services import WorkerServices


def find_job_type(name: str, source: str | None, module: str) -> JobType[Any]:
    if source is not None:
        return load_app(source).job_types[name]
    for value in vars(importlib.import_module(module)).values():
        app = value.app if isinstance(value, JobType) else value
        if isinstance(app, App) and name in app.job_types:
            return app.job_types[name]
    raise LookupError(f"{name} is not declared at the top level of {module}")


def main() -> None:
    channel = Connection(int(sys.argv[1]))
    os.set_inheritable(channel.fileno(), False)

    folder, sys.path[:], settings, node = channel.recv()
    os.chdir(folder)
    configure_logging(settings, node)
    services = WorkerServices(settings, node)
    while True:
        try:
            source, module, attempt = channel.recv()
        except EOFError:
            return
        try:
            job_type = find_job_type(attempt.job_type, source, module)
        except Exception as error:
            message = clean(f"A child process could not load the handler: {error}", 2000)
            channel.send(Outcome("retry", code="HANDLER_ERROR", message=message, delay=5))
            continue
        channel.send(None)  # The timeout starts now, and not while the app was being imported.
        outcome = invoke(attempt, job_type, services)
        sys.stdout.flush()
        channel.send(outcome)


if __name__ == "__main__":
    main()
