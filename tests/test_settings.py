import pytest

from tickwell import InputError
from tickwell.settings import load_settings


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
