"""The table, the ratios and the chart of one run. `figures` maps measures to contestants to medians."""

RATES = {
    "default drain": "Drain, default settings, jobs/s",
    "drain": "Drain, tuned, jobs/s",
    "bulk": "Bulk enqueue, jobs/s",
    "single": "Single enqueue, jobs/s",
}
TIMES = {
    "latency p50": "Enqueue to start, p50 ms",
    "latency p50, 200 types": "The same with 200 job types",
    "latency p99": "Enqueue to start, p99 ms",
    "lateness p50": "Tick lateness, p50 ms",
    "lateness p50, leaders killed": "The same while leaders are killed",
    "lateness worst": "Tick lateness, worst ms",
    "burst": "1,000 schedules at once, last start ms",
}

_CHARTED = ("default drain", "drain", "latency p50", "burst")


def _number(value):
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


def table(figures, names):
    yield "| | " + " | ".join(names) + " |"
    yield "| --- |" + " ---: |" * len(names)
    for measure, title in (RATES | TIMES).items():
        if measure in figures:
            yield f"| {title} | " + " | ".join(_number(figures[measure].get(name)) for name in names) + " |"


def chart(figures):
    parts = []
    for place, measure in enumerate(measure for measure in _CHARTED if measure in figures):
        x, y = 20 + place % 2 * 420, 30 + place // 2 * 210
        better = "higher" if measure in RATES else "lower"
        parts.append(f'<text x="{x}" y="{y}" font-weight="bold">{(RATES | TIMES)[measure]} ({better} is better)</text>')
        for row, (name, value) in enumerate(figures[measure].items(), 1):
            width, top = max(220 * value / max(figures[measure].values()), 1), y + 24 * row
            colour = "#3a5bd0" if name == "tickwell" else "#b4bcc9"
            parts.append(
                f'<text x="{x}" y="{top}">{name}</text>'
                f'<rect x="{x + 110}" y="{top - 12}" width="{width:.1f}" height="16" rx="2" fill="{colour}"/>'
                f'<text x="{x + 116 + width:.0f}" y="{top}">{_number(value)}</text>'
            )
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 850 425" font-family="sans-serif" '
        'font-size="12" fill="#1a1f29">\n'
        '<rect width="850" height="425" rx="8" fill="#fff"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )
