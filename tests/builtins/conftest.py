from tests.harness.command_line import tickwell  # noqa: F401
from tests.harness.ledger import app, ledger, let_pass, reaches, work  # noqa: F401
