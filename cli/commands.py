"""The list of commands. Each is imported only when it runs, which keeps `--help` fast."""

from cyclopts import App, Group, Parameter

from tickwell import __version__

app = App(
    name="tickwell",
    help="Cron for a cluster, and the job queue under it, on PostgreSQL.",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
)

_COMMANDS = {
    "Try it": [
        ("dev", "dev:dev", "Run a whole cluster on an embedded database."),
        ("drill", "drill:drill", "Kill the leader again and again, and check that no tick is lost."),
        ("next", "next_ticks:next_ticks", "Explain a cron expression and list its next ticks."),
    ],
    "Run it": [
        ("migrate", "migrate:migrate", "Create or upgrade the schema."),
        ("scheduler", "nodes:scheduler", "Run a scheduler."),
        ("worker", "nodes:worker", "Run a worker."),
        ("web", "web:web", "Serve the dashboard and the HTTP API."),
    ],
    "Operate it": [
        ("status", "status:status", "Show the leader, nodes, queues and next ticks."),
        ("doctor", "doctor:doctor", "Check for what hurts in production."),
        ("enqueue", "enqueue:enqueue", "Add a job."),
        ("jobs", "jobs:jobs", "Find, inspect, retry and cancel jobs."),
        ("schedules", "schedules:schedules", "Manage and import schedules."),
        ("queues", "queues:queues", "List, pause and resume queues."),
        ("audit", "status:audit", "Show who changed what."),
    ],
}

for place, (title, commands) in enumerate(_COMMANDS.items()):
    group = Group(title, sort_key=place)
    for order, (name, path, summary) in enumerate(commands):
        app.command(f"tickwell.cli.{path}", name=name, help=summary, group=group, sort_key=order)
app["--help"].group = app["--version"].group = Group("Options", sort_key=len(_COMMANDS))
