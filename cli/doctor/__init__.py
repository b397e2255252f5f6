"""Checks for what hurts in production, as a command."""

from tickwell.cli.doctor.command import doctor

__all__ = ["doctor"]
