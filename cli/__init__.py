"""The `tickwell` command."""

import io
import os
import sys


def main(arguments: list[str] | None = None) -> None:
    """Run a command as the whole of this process."""
    arguments = sys.argv[1:] if arguments is None else arguments
    status = run(arguments)
    if arguments[:1] == ["worker"] and (program := sys.modules.get("tickwell.worker.program")):
        program.exit_after(1, status)  # In case a handler left a thread that would be waited for.
    sys.exit(status)


def run(arguments: list[str]) -> int:
    """Returns 0 on success, 2 on bad input and 1 otherwise."""
    from cyclopts import CycloptsError

    from tickwell.cli.commands import app
    from tickwell.errors import InputError, TickwellError

    if isinstance(sys.stdout, io.TextIOWrapper):
        # A locale that lacks a user's characters is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = app(arguments, exit_on_error=False, print_error=False, result_action="return_value")
        sys.stdout.flush()
    except CycloptsError as error:
        status = _complain(f"{error} See --help.", 2)
    except TickwellError as error:
        status = _complain(str(error), 2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 0
    except KeyboardInterrupt:
        status = 130
    except Exception as error:
        psycopg = sys.modules.get("psycopg")
        if psycopg is None or not isinstance(error, psycopg.Error):
            raise
        from tickwell.storage.connection import describe_error

        status = _complain(f"PostgreSQL refused: {describe_error(error)}.", 1)
    return status if isinstance(status, int) else 0


def _complain(message: str, status: int) -> int:
    from tickwell.values.redaction import redact
    from tickwell.values.terminal import defuse

    print(f"tickwell: {defuse(redact(message))}", file=sys.stderr)
    return status
