"""Keeping users' text from driving a terminal."""

import re

# Control characters other than tab and newline, direction overrides, and lone surrogates.
_ACTIVE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def defuse(text: str) -> str:
    """Show such characters as their escapes."""
    return _ACTIVE.sub(lambda match: ascii(match[0])[1:-1], text)
