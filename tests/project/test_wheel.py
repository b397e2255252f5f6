"""What `pip install` delivers."""

import shutil
import subprocess

from tests.harness.release import ROOT, install

FOLDERS = ("tickwell", "cli", "integrations", "migrations", "scheduler", "web", "worker")


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc"}


def test_the_wheel_holds_every_file_of_every_package_and_works_alone(tmp_path, empty_dsn):
    source = tmp_path / "source"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    wanted = {path.relative_to("tickwell") if path.parts[0] == "tickwell" else path for path in files_in(source)}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)

    packages = install(source, tmp_path / "venv")
    assert files_in(packages / "tickwell") == wanted
    assert [path.parent.name for path in packages.glob("*/__init__.py")] == ["tickwell"]
    command = [tmp_path / "venv/bin/python", "-P", "-m", "tickwell.cli", "migrate"]
    assert subprocess.run(command, env={"DATABASE_URL": empty_dsn}, capture_output=True).stdout.startswith(b"Applied")
