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
from tickwell.values.variables import SHELL_NAME, is_withheld
from tickwell.worker.builtins.fields import SecretName, StrictPayload, Timeout, secret, secrets
from tickwell.worker.outcomes import Terminated
from tickwell.worker.process_tree import home, kill_tree, stop_watching, watch_group

_TAIL = 8000
_LONGEST_RETRY_DELAY = 360
_FOREVER = float("inf")
_KILLED_BY_SIGTERM = (-signal.SIGTERM, 128 + signal.SIGTERM)

VariableName = Annotated[str, Field(pattern=f"^{SHELL_NAME}$")]


class Command(StrictPayload):
    command: Annotated[str, Field(min_length=1)]
    stdin: str = ""
    env: dict[VariableName, str] = Field(default_factory=dict)
    secret_env: dict[VariableName, SecretName] = Field(default_factory=dict)
    shell: str = "/bin/sh"
    timeout: Timeout | None = None
    # A schedule cannot give its ticks attempts, and `timeout` must cover all runs, so these happen within one attempt.
    retries: Annotated[int, Field(ge=0)] = 0
    retry_delay: Timeout = 10
    run_timeout: Timeout | None = None


def command(job: Job[Command]) -> dict[str, Any]:
    line = job.payload
    deadline = time.monotonic() + (line.timeout or _FOREVER)
    retries_left, delay = line.retries, line.retry_delay
    while True:
        started = time.monotonic()
        exit_code, output = _run(job, min(deadline, started + (line.run_timeout or _FOREVER)))
        if exit_code == 0:
            return {"exit_code": 0, "output": output}
        # SIGTERM may have gone to the whole service, and then nothing should start again.
        if not retries_left or exit_code in _KILLED_BY_SIGTERM or not _waited(job, delay, deadline):
            break
        retries_left, delay = retries_left - 1, max(delay, min(2 * delay, _LONGEST_RETRY_DELAY))
        job.log.warning("command.retried", exit_code=exit_code, retries_left=retries_left)

    runs = f" It ran {line.retries - retries_left + 1} times." if retries_left < line.retries else ""
    if exit_code is None:
        limit = line.timeout if time.monotonic() >= deadline else line.run_timeout
        raise JobFailure(f"Killed after {format_duration(limit or 0)}.{runs}\n{output[-1800:]}", code="TIMEOUT")
    kind = Terminated if exit_code in _KILLED_BY_SIGTERM else JobFailure
    raise kind(f"Exit code {exit_code}.{runs}\n{output[-1800:]}".rstrip(), code="COMMAND_FAILED")


def _waited(job: Job[Command], delay: float, deadline: float) -> bool:
    """Wait for the next run, unless it could not start in time or the job must stop."""
    if (until := time.monotonic() + delay) >= deadline:
        return False
    while not job.should_stop and time.monotonic() < until:
        time.sleep(0.05)
    return not job.should_stop


def _run(job: Job[Command], deadline: float) -> tuple[int | None, str]:
    """The exit code, or None if it had to be killed, and the tail of the output."""
    with _start(job.payload) as process:
        assert process.stdout is not None
        watcher = watch_group(process.pid)
        try:
            output = _follow(process, job, deadline)
        finally:
            if (exit_code := process.poll()) is None:
                kill_tree(process.pid)
            stop_watching(watcher)
        if exit_code is not None:
            _discard_the_rest(process.stdout)
    return exit_code, output


def _start(line: Command) -> "subprocess.Popen[bytes]":
    inherited = {name: value for name, value in os.environ.items() if not is_withheld(name)}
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


def _follow(process: "subprocess.Popen[bytes]", job: Job[Command], deadline: float) -> str:
    """Return the tail of its output once it exits or must stop. What it left in the background is not awaited."""
    assert process.stdout is not None
    tail = b""
    while process.poll() is None and not job.should_stop and time.monotonic() < deadline:
        tail = (tail + _read(process.stdout))[-2 * _TAIL :]
    secrets()  # Reading them has them masked.
    return redact((tail + _read(process.stdout, wait=0)).decode(errors="replace"))[-_TAIL:]


def _discard_the_rest(pipe: IO[bytes]) -> None:
    """What it left in the background would die of a closed pipe. The reader is a process, to outlive the worker."""
    poll = select.poll()
    poll.register(pipe, select.POLLHUP)
    if not poll.poll(0):
        reader = ["/bin/sh", "-c", "exec 3<&0; cat <&3 &"]
        silent = subprocess.DEVNULL
        subprocess.call(reader, stdin=pipe, stdout=silent, stderr=silent, start_new_session=True, cwd="/", env={})


def _read(pipe: IO[bytes], wait: float = 0.05) -> bytes:
    poll = select.poll()
    poll.register(pipe, select.POLLIN)
    if not poll.poll(wait * 1000):
        return b""
    if not (data := os.read(pipe.fileno(), 1 << 20)):
        time.sleep(wait / 5)  # It has closed its output, and is about to exit or runs on without.
    return data
