from contextlib import contextmanager

import pytest

from tests.harness import Db
from tests.model.clock import install


@contextmanager
def _clocked(databases, released):
    with databases.temporary(migrated=False) as dsn:
        install(dsn, released=released)
        with Db(dsn) as db:
            db.connection.prepare_threshold = 1
            yield db


@pytest.fixture(scope="package")
def today(databases):
    """Today's schema on a movable clock. Tests share it, so they leave it empty."""
    with _clocked(databases, released=False) as db:
        yield db


@pytest.fixture(scope="package")
def first_release(databases):
    with _clocked(databases, released=True) as db:
        yield db
