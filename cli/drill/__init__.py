"""The failover test as a command."""

from tickwell.cli.drill.command import drill

__all__ = ["drill"]
