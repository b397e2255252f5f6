"""Retry policies, limits, settings and the rest of what is checked without a database."""

import random
from datetime import timedelta

import pytest

from tickwell import App, InputError, Limit, Retry
from tickwell.durations import format_duration, to_seconds
from tickwell.limits import parse_rate
from tickwell.settings import load_settings


@pytest.mark.parametrize(
    ("policy", "delays"),
    [
        (Retry.exponential(jitter=0), [5, 10, 20, 40, 300]),
        (Retry.quadratic(10, cap="1h"), [10, 40, 90, 160, 3600]),
        (Retry.fixed("1m"), [60] * 5),
        (Retry.delays([1, "5m", timedelta(hours=1)]), [1, 300, 3600, 3600, 3600]),
    ],
)
def test_retry_delays_up_to_attempt_1100(policy, delays):
    assert [policy.delay_after(attempt) for attempt in (1, 2, 3, 4, 1100)] == delays


@pytest.mark.parametrize(
    ("jitter", "attempt", "low", "high"),
    [("full", 3, 0, 20), ("full", 1100, 0, 300), (0.1, 3, 18, 22), (0.1, 1100, 270, 300)],
)
def test_jitter_fills_its_range_and_stays_within_the_cap(jitter, attempt, low, high):
    random.seed(1)
    delays = [Retry.exponential(jitter=jitter).delay_after(attempt) for _ in range(500)]
    margin = (high - low) / 20
    assert low <= min(delays) < low + margin and high - margin < max(delays) <= high


@pytest.mark.parametrize(
    ("rate", "apart"), [("50/s", 0.02), ("2/min", 30), ("5 / 10s", 2), ("4/hours", 900), ("1/100ms", 0.1)]
)
def test_rates(rate, apart):
    assert parse_rate(rate).seconds_apart == apart


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"cron": "61 * * * *"}, "minute"),
        ({"cron": "@daily", "timezone": "Mars/Olympus"}, "Mars/Olympus"),
        ({"cron": "@daily", "overlap": "never"}, "overlap must be one of"),
        ({"timezone": "UTC"}, "only applies together with cron"),
        ({"max_attempts": 0}, "max_attempts"),
        ({"timeout": "soon"}, "timeout"),
        ({"isolation": "vm"}, "isolation"),
        ({"concurrency": Limit(0, per="org")}, "concurrency"),
        ({"rate_limit": "fast"}, "rate_limit"),
        ({"retry": 5}, "retry must be a policy"),
        ({"retries": 5}, "no option retries"),
    ],
)
def test_a_bad_declaration_is_refused_where_it_is_made(options, complaint):
    with pytest.raises(InputError, match=f"Job type report: .*{complaint}"):
        App().job(name="report", **options)(lambda job: None)


def test_a_handler_must_be_unique_and_take_the_job():
    app = App()
    app.job(name="t")(lambda job: None)
    with pytest.raises(InputError, match="declared twice"):
        app.job(name="t")(lambda job: None)
    with pytest.raises(InputError, match="must take one argument"):
        app.job(name="u")(lambda customer, amount: None)


@pytest.mark.parametrize(
    ("text", "seconds"), [("30", 30), ("30s", 30), ("5m", 300), ("7d", 604800), ("1h 30M", 5400), ("250ms", 0.25)]
)
def test_durations(text, seconds):
    assert to_seconds(text) == to_seconds(format_duration(seconds)) == seconds


@pytest.mark.parametrize("duration", ["", "m", "-5", "5 minutes", "1e3", "nan", float("inf"), True, None, "9999999d"])
def test_what_is_no_duration(duration):
    with pytest.raises(ValueError, match="is not a duration"):
        to_seconds(duration)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_environment_overrides_a_dotenv_file_however_it_was_saved(tmp_path, monkeypatch, encoding):
    lines = (
        "DATABASE_URL=postgresql+psycopg://u:p$x@db/app\r\nexport "
        "TICKWELL_JOB_LEASE='1m'\r\nTICKWELL_RETENTION=never\r\nNODE_ID=file\r\nREDIS_URL="
    )
    (tmp_path / ".env").write_bytes(lines.encode(encoding))
    monkeypatch.setenv("NODE_ID", "environment")
    settings = load_settings()
    assert (settings.dsn, settings.job_lease, settings.retention) == ("postgresql://u:p$x@db/app", 60, None)
    assert (settings.node_id, settings.redis_url) == ("environment", None)


@pytest.mark.parametrize(
    "line", ['DATABASE_URL="postgresql://u:hunter2@db/app', "TICKWELL_JOB_LEASE 30", "export REDIS_URL: redis://cache"]
)
def test_a_dotenv_line_that_would_hide_a_setting_is_named(tmp_path, line):
    (tmp_path / ".env").write_text(f"another program's line\nNODE_ID=file\n\n{line}\n")
    with pytest.raises(InputError, match=r"\.env, line 4: cannot read [A-Z_]+\.") as refusal:
        load_settings()
    assert "hunter2" not in str(refusal.value)

    (tmp_path / ".env").write_text("another program's line\nNODE_ID=file\n")
    assert load_settings().node_id == "file"


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("TICKWELL_JOB_LEASE", "soon", "TICKWELL_JOB_LEASE: 'soon' is not a duration"),
        ("TICKWELL_LEADER_LEASE", "0", "TICKWELL_LEADER_LEASE"),
        ("TICKWELL_LOOKAHEAD", "5", "shorter than TICKWELL_LEADER_LEASE"),
        ("TICKWELL_LOG_LEVEL", "loud", "TICKWELL_LOG_LEVEL"),
        ("DATABASE_URL", "mysql://u:hunter2@db/app", "DATABASE_URL is not a PostgreSQL address"),
        ("DATABASE_URL", "postgresql://u:hunter2%zz@db/app", "percent-encoded"),
        ("DATABASE_URL", "postgresql://u:x@hunter2@db/app", "percent-encoded"),
        ("DATABASE_URL", "postgresql://u:hunter2/x@db/app", "percent-encoded"),
        ("REDIS_URL", "http://:hunter2@cache", "REDIS_URL is not a Redis address"),
    ],
)
def test_a_bad_setting_is_named_and_no_password_is_shown(monkeypatch, name, value, complaint):
    monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=complaint) as refusal:
        load_settings()
    assert "hunter2" not in str(refusal.value)
