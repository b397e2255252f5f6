"""The first release, installed from its commit into an environment of its own under build/."""

import fcntl
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import venv
from pathlib import Path

COMMIT = "5fc3758"
ROOT = Path(__file__).parents[2]


def has_history():
    try:
        return subprocess.run(["git", "cat-file", "-e", COMMIT], cwd=ROOT, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def released_file(path):
    return subprocess.run(
        ["git", "show", f"{COMMIT}:{path}"], cwd=ROOT, capture_output=True, check=True
    ).stdout.decode()


def released_python():
    """An interpreter that has the release, and this environment's copies of its dependencies."""
    folder = ROOT / "build" / f"release-{COMMIT}-{sys.implementation.cache_tag}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            with tempfile.TemporaryDirectory() as source:
                subprocess.run(["git", "archive", "-o", f"{source}/all.tar", COMMIT], cwd=ROOT, check=True)
                with tarfile.open(f"{source}/all.tar") as archive:
                    archive.extractall(source, filter="data")
                install(source, folder / "venv")
            (folder / "installed").touch()
    return folder / "venv" / "bin" / "python"


def install(source, folder):
    """Build the project in `source`, and install it into a new environment. Returns its site-packages."""
    venv.create(folder, clear=True, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", packages]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True, capture_output=True)
    # A path that is added this way runs none of its own .pth files, so the editable checkout stays out of reach.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return packages
