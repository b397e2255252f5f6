"""`tickwell queues`."""

from cyclopts import App

from tickwell.cli.arguments import open_client
from tickwell.cli.output import Json, print_json, print_table, say

queues = App(name="queues", help="List, pause and resume queues.")


@queues.command(name="list")
def list_queues(*, json: Json = False) -> None:
    """Show every queue that is paused, or has unfinished or dead jobs."""
    found = open_client().queues.list()
    if json:
        print_json(found)
    else:
        print_table(
            ["Queue", "State", "Due", "Scheduled", "Running", "Dead"],
            [(q.name, "paused" if q.paused else "active", q.due, q.scheduled, q.running, q.dead) for q in found],
        )


@queues.command
def pause(name: str, /) -> None:
    """Start no more of a queue's jobs. Running ones finish, and enqueues go on."""
    say(f"Paused the queue {name}." if open_client().queues.pause(name) else f"The queue {name} was paused already.")


@queues.command
def resume(name: str, /) -> None:
    """Let a paused queue's jobs start again."""
    say(f"Resumed the queue {name}." if open_client().queues.resume(name) else f"The queue {name} was not paused.")
