import pytest

from tests.harness import Cluster
from tests.harness.release import COMMIT, has_history, released_python


@pytest.fixture(scope="session")
def release():
    """The interpreter of the first release."""
    if not has_history():
        pytest.skip(f"needs the git history, to install the release from {COMMIT}")
    return released_python()


@pytest.fixture
def old_cluster(release, empty_dsn, tmp_path):
    """On a database that the release has migrated."""
    cluster = Cluster(tmp_path, empty_dsn)
    assert cluster.run("migrate", python=release).returncode == 0
    yield cluster
    cluster.close()
