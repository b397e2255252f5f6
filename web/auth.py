"""Who a token belongs to."""

import hashlib
import hmac
from enum import StrEnum

from tickwell.errors import InputError
from tickwell.settings import Settings, variable_name

_SHORTEST_SECRET = 16


class Role(StrEnum):
    FULL = "full"
    READ_ONLY = "read-only"
    # Opens the backstop and nothing else.
    CRON = "cron"


_SETTING_OF = {Role.FULL: "api_token", Role.READ_ONLY: "read_token", Role.CRON: "cron_secret"}


class Tokens:
    """The secrets that are set. A role whose secret is unset belongs to nobody."""

    def __init__(self, settings: Settings) -> None:
        self._digests: dict[Role, bytes] = {}
        for role, field in _SETTING_OF.items():
            if (secret := getattr(settings, field)) is None:
                continue
            if len(token := secret.get_secret_value()) < _SHORTEST_SECRET:
                raise InputError(
                    f"{variable_name(field)} is shorter than {_SHORTEST_SECRET} characters. "
                    "Make one with `openssl rand -hex 24`."
                )
            self._digests[role] = _digest(token)

    def role_of(self, token: str) -> Role | None:
        """Compares digests, and all of them, so the time taken tells nothing of a secret or its length."""
        given = _digest(token)
        matches = [role for role, digest in self._digests.items() if hmac.compare_digest(given, digest)]
        return matches[0] if matches else None


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="surrogatepass")).digest()
