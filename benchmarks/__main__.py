"""Tickwell beside its peers, on one server in one run, and then Tickwell alone at scale."""

import argparse
import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks import peers, report
from benchmarks.contests import CONTESTS, set_up
from benchmarks.lab import WORKSPACE, fresh_lab
from benchmarks.scale import SCENARIOS
from tickwell.embedded.server import EmbeddedPostgres

_SERVER = {"shared_buffers": "512MB", "fsync": "on", "synchronous_commit": "on"}
# These wait for the clock, so only the peer that a target names gets every run.
_REPEATED_FOR = {"ticks": ("tickwell", "dbos"), "burst": ("tickwell", "graphile-worker"), "ticks_under_kills": ()}


def compare(server, contests, contestants, runs):
    """Contestants take turns, so that a slow minute of the machine falls on all of them."""
    samples = defaultdict(lambda: defaultdict(list))
    for run in range(runs):
        for name in contests:
            for contestant in contestants:
                if run > 0 and contestant.name not in _REPEATED_FOR.get(name, [contestant.name]):
                    continue
                with fresh_lab(server, migrated=False) as lab:
                    set_up(lab, contestant)
                    for measure, value in CONTESTS[name](lab, contestant).items():
                        print(f"  run {run + 1}, {contestant.name}, {measure}: {value:,.1f}", flush=True)
                        samples[measure][contestant.name].append(value)
    return {
        measure: {name: statistics.median(values) for name, values in by.items()} for measure, by in samples.items()
    }


def main():
    known = [*CONTESTS, *SCENARIOS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--only", nargs="+", choices=[each.name for each in peers.ALL], help="these contestants")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--postgres-bin", type=Path, help="other binaries than the embedded ones")
    parser.add_argument("--chart", type=Path, default=WORKSPACE / "chart.svg")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no benchmark is named {', '.join(unknown)}")

    names = options.names or known
    contests = [name for name in names if name in CONTESTS]
    contestants = [each for each in peers.ALL if each.name in (options.only or [each.name])]
    WORKSPACE.mkdir(parents=True, exist_ok=True)
    (WORKSPACE / "nodes.log").write_text("")
    if contests and contestants != [peers.TICKWELL]:
        peers.install()

    with (
        tempfile.TemporaryDirectory() as folder,
        EmbeddedPostgres(Path(folder) / "postgres", binaries=options.postgres_bin, settings=_SERVER) as server,
    ):
        if figures := compare(server, contests, contestants, options.runs):
            print(
                "", *report.table(figures, [each.name for each in contestants]), "", *report.ratios(figures), sep="\n"
            )
            options.chart.write_text(report.chart(figures))
        for name in names:
            if name in SCENARIOS:
                print(f"\n{name}")
                for line in SCENARIOS[name](server):
                    print(f"  {line}", flush=True)


main()
