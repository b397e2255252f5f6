"""`tickwell doctor`."""

from tickwell.cli.doctor.checks import examine
from tickwell.cli.output import Json, print_json, print_table, text
from tickwell.settings import load_settings

_STYLES = {"ok": "green", "problem": "bold red", "skipped": "dim"}


def doctor(*, json: Json = False) -> int:
    """Check for what hurts in production, and say what to do. Exits 1 if there is a problem."""
    findings = examine(load_settings())
    healthy = all(finding.status == "ok" for finding in findings)
    if json:
        print_json({"ok": healthy, "findings": findings})
    else:
        rows: list[list[object]] = []
        for finding in findings:
            rows.append([finding.check, text(finding.status, _STYLES[finding.status]), finding.summary])
            if finding.advice:
                rows.append(["", "", text(finding.advice, "bold")])
        print_table(["Check", "Status", "Finding"], rows)
    return 0 if healthy else 1
