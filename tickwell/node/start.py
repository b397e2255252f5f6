"""What a node checks before it starts."""

from tickwell.settings import Settings
from tickwell.storage import schema
from tickwell.storage.session import Session


def require_database(settings: Settings) -> None:
    """At the start, a database that is not there is more likely a mistake than an outage."""
    session = Session(settings, "start")
    try:
        schema.require_schema(session.open())
    finally:
        session.close()
