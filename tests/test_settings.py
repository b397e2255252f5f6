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


@pytest.mark.parametrize(
    ("given", "taken"),
    [
        ("postgres://u:p@h:6543/db?pgbouncer=true&connection_limit=1", "postgres://u:p@h:6543/db"),
        ("postgresql://u:p@h/db?schema=public", "postgresql://u:p@h/db"),
        ("postgres://u:p@h/db?sslmode=require&supa=base-pooler.x", "postgres://u:p@h/db?sslmode=require"),
        ("postgresql+asyncpg://u:p@h/db?ssl=require", "postgresql://u:p@h/db?sslmode=require"),
        ("postgresql://u:p?x=1@h/db?ssl=true", "postgresql://u:p?x=1@h/db?sslmode=require"),
    ],
)
def test_an_address_written_for_another_tool_is_taken(given, taken):
    assert load_settings(database_url=given).dsn == taken


@pytest.mark.parametrize(
    ("overrides", "complaint"),
    [
        ({"database_url": "postgresql://u:p@h/db?sslcolour=red"}, "DATABASE_URL has the option sslcolour"),
        ({"retention": "6M"}, "TICKWELL_RETENTION is ambiguous"),
        ({"audit_retention": "1 M"}, "TICKWELL_AUDIT_RETENTION is ambiguous"),
    ],
)
def test_what_cannot_be_understood_is_named(overrides, complaint):
    with pytest.raises(InputError, match=complaint):
        load_settings(**overrides)


def test_a_dotenv_file_may_refer_to_other_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("SHARED_TOKEN", "from the environment")
    (tmp_path / ".env").write_text(
        "HOST=db\nTICKWELL_API_TOKEN=${SHARED_TOKEN}\nTICKWELL_READ_TOKEN=${UNSET}\nCRON_SECRET='as${it}stands'\n"
        'DATABASE_URL="postgresql://${HOST}:${DB_PORT:-6432}/x"\n'
    )
    settings = load_settings()
    assert (settings.dsn, settings.read_token) == ("postgresql://db:6432/x", None)
    assert settings.api_token.get_secret_value() == "from the environment"
    assert settings.cron_secret.get_secret_value() == "as${it}stands"


@pytest.mark.parametrize(
    ("given", "taken"),
    [
        ("rediss://h/0?ssl_cert_reqs=CERT_NONE", "rediss://h/0?ssl_cert_reqs=none"),
        ("rediss://h?family=6&ssl_cert_reqs=CERT_REQUIRED&decode_responses=1", "rediss://h?ssl_cert_reqs=required"),
        ("redis://:p@h:6379?family=0", "redis://:p@h:6379"),
    ],
)
def test_a_redis_address_written_for_another_tool_is_taken(given, taken):
    assert load_settings(redis_url=given).redis_url.get_secret_value() == taken
