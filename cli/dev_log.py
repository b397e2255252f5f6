"""The logs of all the dev cluster's nodes as one readable stream."""

import json
import queue
import time
from contextlib import suppress
from typing import Any

from rich.text import Text

from tickwell.cli.local_node import LocalNode, parse_event
from tickwell.cli.output import say, text

_NAME_STYLES = {"scheduler": "magenta", "worker": "cyan", "web": "blue", "dev": "bold"}
_EVENT_STYLES = {"debug": "dim", "warning": "yellow", "error": "bold red", "critical": "bold red"}
_LEVELS = ("debug", "info", "warning", "error", "critical")
# Every job logs these on its way to an outcome, which says all that they do.
_ROUTINE = ("job.enqueued", "job.claimed", "wake_ups.changed")


class MergedLog:
    def __init__(self, level: str) -> None:
        self._hidden_levels = _LEVELS[: _LEVELS.index(level)]
        self._hidden_events = () if level == "debug" else _ROUTINE
        self._lines: queue.SimpleQueue[tuple[str, float, str]] = queue.SimpleQueue()

    def add(self, node: LocalNode, line: str) -> None:
        self._lines.put((node.name, time.time(), line))

    def note(self, message: str) -> None:
        self._lines.put(("dev", time.time(), message))

    def print_for(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        with suppress(queue.Empty):
            while (left := deadline - time.monotonic()) > 0:
                self._print(*self._lines.get(timeout=left))

    def flush(self) -> None:
        for _ in range(self._lines.qsize()):
            self._print(*self._lines.get())

    def _print(self, name: str, at: float, line: str) -> None:
        event = parse_event(line)
        if event is None or not (event["event"] in self._hidden_events or event["level"] in self._hidden_levels):
            clock = time.strftime("%H:%M:%S", time.localtime(at))
            source = text(f"{name:<11}", _NAME_STYLES.get(name.partition("-")[0], ""))
            say(Text(" ").join([text(clock, "dim"), source, text(line) if event is None else _describe(event)]))


def _describe(event: dict[str, Any]) -> Text:
    name, level = str(event.pop("event")), str(event.pop("level"))
    style = _EVENT_STYLES.get(level) or ("bold green" if name.startswith("leader.") else "bold")
    parts = [text(f"{name:<17}", style)]
    if "job_id" in event and "job_type" in event:
        parts.append(text(f"{event.pop('job_type')} #{event.pop('job_id')}"))
    if event.get("attempt") == 1:
        del event["attempt"]
    traces = [text(f"\n{event.pop(key)}".rstrip(), "dim") for key in ("traceback", "exception") if event.get(key)]
    parts += [
        text(f"{key}=", "dim") + text(_value(value))
        for key, value in event.items()
        if key not in ("node", "timestamp") and value is not None
    ]
    return Text("").join([Text(" ").join(parts), *traces])


def _value(value: object) -> str:
    is_one_word = isinstance(value, str) and value.split() == [value]
    return str(value) if is_one_word else json.dumps(value, ensure_ascii=False, separators=(",", ":"))
