"""The environment variables of commands."""

SHELL_NAME = "[A-Za-z_][A-Za-z0-9_]*"

_OWN_VARIABLES = {"DATABASE_URL", "REDIS_URL", "CRON_SECRET", "PGPASSWORD", "PGPASSFILE"}


def is_withheld(name: str) -> bool:
    """Whether a worker keeps this variable of its own from the commands that it runs."""
    return name.upper() in _OWN_VARIABLES or name.upper().startswith("TICKWELL_")
