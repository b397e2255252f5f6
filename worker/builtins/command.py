"""The job type `command`: a shell line."""

import os
import select
import signal
import subprocess
import tempfile
import time
from typing import IO, Annotated, Any

from pydantic import Field

from tickwell.handlers.failures import JobFailure, PermanentFailure
from tickwell.handlers.job import Job
from tickwell.values.durations import format_duration
from tickwell.values.redaction import redact
from tickwell.worker.builtins.fields import SecretName, StrictPayload, Timeout, secret, secrets
from tickwell.worker.outcomes import Terminated
from tickwell.worker.process_tree import home, kill_tree, stop_watching, watch_group

_TAIL = 8000
_OWN_VARIABLES = {"DATABASE_URL", "REDIS_URL", "CRON_SECRET", "PGPASSWORD", "PGPASSFILE"}

VariableName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]


class Command(StrictPayload):
    command: Annotated[str, Field(min_length=1)]
    stdin: str = ""
    env: dict[VariableName, str] = Field(default_factory=dict)
    secret_env: dict[VariableName, SecretName] = Field(default_factory=dict)
    shell: str = "/bin/sh"
    timeout: Timeout | None = None


def command(job: Job[Command]) -> dict[str, Any]:
    with _start(job.payload) as process:
        watcher = watch_group(process.pid)
        try:
            output = _follow(process, job)
            stopped = process.poll() is None
        finally:
            if process.poll() is None:
                kill_tree(process.pid)
            stop_watching(watcher)

    if stopped:
        raise JobFailure(f"Killed after {format_duration(job.payload.timeout or 0)}.\n{output[-1800:]}", code="TIMEOUT")
    if process.returncode != 0:
        kind = Terminated if process.returncode in (-signal.SIGTERM, 128 + signal.SIGTERM) else JobFailure
        raise kind(f"Exit code {process.returncode}.\n{output[-1800:]}".rstrip(), code="COMMAND_FAILED")
    return {"exit_code": 0, "output": output}


def _start(line: Command) -> "subprocess.Popen[bytes]":
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name.upper() not in _OWN_VARIABLES and not name.upper().startswith("TICKWELL_")
    }
    variables = inherited | line.env | {name: secret(value) for name, value in line.secret_env.items()}
    # A file, since a pipe would block on a command that does not read.
    with tempfile.TemporaryFile() as stdin:
        stdin.write(line.stdin.encode())
        stdin.seek(0)
        try:
            return subprocess.Popen(
                [line.shell, "-c", line.command],
                stdin=stdin,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=variables,
                start_new_session=True,
                cwd=home(),
            )
        except (FileNotFoundError, PermissionError) as error:
            raise PermanentFailure(
                f"Cannot run the shell {line.shell}: {error.strerror}.", code="COMMAND_FAILED"
            ) from None


def _follow(process: "subprocess.Popen[bytes]", job: Job[Command]) -> str:
    """Return the tail of its output once it exits or must stop. What it left in the background is not awaited."""
    assert process.stdout is not None
    deadline = time.monotonic() + (job.payload.timeout or float("inf"))
    tail = b""
    while process.poll() is None and not job.should_stop and time.monotonic() < deadline:
        tail = (tail + _read(process.stdout))[-2 * _TAIL :]
    secrets()  # Reading them has them masked.
    return redact((tail + _read(process.stdout, wait=0)).decode(errors="replace"))[-_TAIL:]


def _read(pipe: IO[bytes], wait: float = 0.05) -> bytes:
    poll = select.poll()
    poll.register(pipe, select.POLLIN)
    if not poll.poll(wait * 1000):
        return b""
    if not (data := os.read(pipe.fileno(), 1 << 20)):
        time.sleep(wait / 5)  # It has closed its output, and is about to exit or runs on without.
    return data
