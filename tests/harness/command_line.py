import json
import sys

import pytest

from tickwell import cli


@pytest.fixture
def tickwell(dsn, monkeypatch, capsys):
    """Runs a command in this process, which is many times quicker, and returns its status and output."""
    monkeypatch.setenv("DATABASE_URL", dsn)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["tickwell", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            cli.main()
        out, err = capsys.readouterr()
        return exit.value.code, json.loads(out) if "--json" in arguments and out else out + err

    return run
