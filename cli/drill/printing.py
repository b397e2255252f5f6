"""The drill's progress and report, for people."""

from tickwell.cli.drill.faults import Strike
from tickwell.cli.drill.verdict import Report, Spread
from tickwell.cli.output import print_table, say, text

_WORDS = {
    "kill_leader": "kill -9 the leader",
    "stop_leader": "SIGTERM the leader",
    "freeze_leader": "freeze the leader",
    "kill_schedulers": "kill -9 every scheduler",
    "kill_worker": "kill -9 a busy worker",
    "stop_worker": "SIGTERM a busy worker",
    "freeze_worker": "freeze a busy worker",
    "kill_nodes": "kill -9 every node",
    "kill_database": "kill -9 PostgreSQL",
    "restart_database": "restart PostgreSQL",
    "freeze_database": "freeze PostgreSQL",
    "cut_connections": "cut every connection",
    "stall_scheduler": "stall a scheduler",
    "stall_worker": "stall a worker",
    "clog_worker": "clog a worker's threads",
    "cut_connection": "cut one connection",
    "lock_jobs": "lock the table of jobs",
    "lock_running_jobs": "lock running jobs' rows",
    "kill_pooler": "kill -9 PgBouncer",
    "freeze_pooler": "freeze PgBouncer",
    "no_fault": "with no fault",
    "leader_kills": "while the leader was killed",
    "scheduler_faults": "in other scheduler faults",
    "other_faults": "in worker or database faults",
}


def progress_line(strike: Strike, since: float) -> str:
    outcome = "" if strike.takeover is None else f"taken over in {strike.takeover * 1000:.0f} ms"
    return f"{strike.began - since:6.1f} s  {_WORDS[strike.fault]:<24} {strike.target or '':<12} {outcome}".rstrip()


def print_report(report: Report) -> None:
    money = report.transactions
    totals = [
        ("Ticks", _counts(report.ticks)),
        ("Jobs", _counts(report.jobs)),
        ("Transactions", f"{money['count']:,}, with a total of {money['total']:,} of {money['expected_total']:,}"),
    ]
    totals += [(topic.replace("_", " ").capitalize(), _counts(counts)) for topic, counts in report.exercised.items()]
    if reruns := [fault.rerun for fault in report.faults if fault.rerun is not None]:
        totals.append(("Reruns", f"a struck worker's jobs started again within {max(reruns):.1f} s"))
    say()
    print_table(None, totals)
    _print_spreads("Lateness", "Ticks", report.lateness_ms)
    _print_spreads("Takeover", "Times", report.takeover_ms)

    say()
    for guarantee in report.guarantees + report.rules:
        state = text("BROKEN", "bold red") if guarantee.violations else text("held  ", "green")
        say(text(f"{guarantee.name}  ") + state + text(f"  {guarantee.promise}"))
        for example in guarantee.examples:
            say(f"      {example}")
        if more := guarantee.violations - len(guarantee.examples):
            say(f"      and {more:,} more")
    say()
    if report.stall:
        say(report.stall, "red")
    summary = f"{len(report.faults)} faults in {report.seconds} s"
    summary += "" if report.seed is None else f", seed {report.seed}"
    if report.passed:
        say(f"Passed: {summary}.", "bold green")
    else:
        say(f"Failed: {summary}. The logs, ledger and data are in {report.evidence}.", "bold red")


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items())


def _print_spreads(title: str, unit: str, spreads: dict[str, Spread]) -> None:
    if spreads:
        say()
        print_table(
            [title, unit, "Median", "p99", "Worst"],
            [
                [_WORDS[name], spread.count, *(f"{ms:,.1f} ms" for ms in (spread.median, spread.p99, spread.max))]
                for name in _WORDS
                if (spread := spreads.get(name))
            ],
        )
