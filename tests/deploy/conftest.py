from tests.harness.command_line import tickwell  # noqa: F401
