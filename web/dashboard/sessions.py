"""Sessions that any replica can check: a cookie signed with the token that opened it.

The cookie does not hold the token, and changing the token ends every session.
"""

import hmac
import secrets
import time
from typing import NamedTuple

from tickwell.settings import Settings
from tickwell.web.auth import Role, Tokens

COOKIE = "tickwell_session"
LIFETIME = 12 * 3600


class Session(NamedTuple):
    role: Role
    csrf_token: str


class Sessions:
    def __init__(self, settings: Settings) -> None:
        self._tokens = Tokens(settings)
        given = {Role.FULL: settings.api_token, Role.READ_ONLY: settings.read_token}
        self._keys = {role: token.get_secret_value() for role, token in given.items() if token}

    @property
    def are_closed(self) -> bool:
        return not self._keys

    def open(self, token: str) -> str | None:
        """The cookie for a good token."""
        role = self._tokens.role_of(token)
        if role is None or role not in self._keys:
            return None
        body = f"{int(time.time()) + LIFETIME}.{secrets.token_hex(16)}"
        return f"{body}.{_sign(self._keys[role], 'session', body)}"

    def check(self, cookie: str) -> Session | None:
        body, _, signature = cookie.rpartition(".")
        for role, key in self._keys.items():
            if same(signature, _sign(key, "session", body)) and int(body.partition(".")[0]) > time.time():
                return Session(role, _sign(key, "csrf", body))
        return None


def same(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


def _sign(key: str, purpose: str, body: str) -> str:
    return hmac.new(key.encode(errors="replace"), f"{purpose}:{body}".encode(errors="replace"), "sha256").hexdigest()
