from tickwell.testing import _tickwell_server, tickwell_client, tickwell_dsn  # noqa: F401
