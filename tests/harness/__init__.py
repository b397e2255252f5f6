"""What tests share: real servers, real processes, and ways to wait for them."""

from tests.harness.cluster import Cluster, Node
from tests.harness.database import Db
from tests.harness.programs import needs_program
from tests.harness.waiting import wait_until
from tickwell.embedded.server import free_port

__all__ = ["Cluster", "Db", "Node", "free_port", "needs_program", "wait_until"]
