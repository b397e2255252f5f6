"""`manage.py tickwell ...`: the `tickwell` command, on the project's database and with its app."""

import os
import signal
import sys
from argparse import REMAINDER, ArgumentParser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from typing import Any

from django.core.management import BaseCommand, CommandError
from django.db import connections

from tickwell.integrations.django import app, configuration
from tickwell.integrations.django.project_app import project_variables
from tickwell.settings import framework_variables

_TAKE_AN_APP = ("worker", "web", "enqueue", "dev")
_RUN_THE_PROJECTS_CODE = ("worker", "web", "dev")


class Command(BaseCommand):
    help = "Runs a Tickwell command, such as worker, scheduler, status or jobs. `tickwell --help` lists them."
    requires_system_checks = ()

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("words", nargs=REMAINDER)

    def run_from_argv(self, argv: list[str]) -> None:
        """Tickwell parses its own arguments. Of Django's, `manage.py` has acted on the first two already."""
        known = ArgumentParser(add_help=False, allow_abbrev=False)
        known.add_argument("--settings")
        known.add_argument("--pythonpath")
        known.add_argument("--skip-checks", action="store_true")
        options, words = known.parse_known_args(argv[2:])
        if not options.skip_checks:
            try:
                self.check(tags=None if words and words[0] in _RUN_THE_PROJECTS_CODE else ["tickwell"])
            except CommandError as error:
                sys.exit(str(error))
        connections.close_all()
        _program().main(_prepare(words))

    def handle(self, *arguments: Any, **options: Any) -> None:
        """For `call_command`, whose process lives on."""
        words = options["words"]
        if words[:1] in (["dev"], ["drill"]):
            raise CommandError(f"`tickwell {words[0]}` needs a process of its own. Run it through manage.py.")
        with _keeping_signals(), redirect_stdout(options.get("stdout") or sys.stdout):
            status = _program().run(_prepare(words))
        if status:
            raise CommandError(f"`tickwell {' '.join(words[:1])}` ended with status {status}.", returncode=status)


def _program() -> Any:
    """By name, as its script does: the commands are built on the integrations, and not the other way round."""
    return import_module("tickwell.cli")


def _prepare(words: Sequence[str]) -> list[str]:
    command, added = words[0] if words else None, []
    if command in _TAKE_AN_APP and not any(word.partition("=")[0] == "--app" for word in words):
        added.append(f"--app={app.source}")
    if command == "dev":
        added += ["--use-database-url"] * ("--use-database-url" not in words)
        # Its nodes are plain `tickwell` processes.
        os.environ.update(configuration.variables(), PYTHONPATH=os.pathsep.join(filter(None, sys.path)))
        os.environ[configuration.OWN_DATABASE_URL] = os.environ.get("DATABASE_URL", "")
    elif command == "drill":
        framework_variables.remove(project_variables)  # It breaks a database of its own, and must reach no other.
    return [*words[:1], *added, *words[1:]]


@contextmanager
def _keeping_signals() -> Iterator[None]:
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            if signal.getsignal(number) is not handler:
                signal.signal(number, handler)
