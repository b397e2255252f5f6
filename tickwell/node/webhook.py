"""Posting a message to a Slack-compatible webhook."""

import html
import json
from http.client import HTTPException
from urllib.parse import urlsplit

from tickwell.errors import InputError
from tickwell.node.logs import log

_TIMEOUT = 10


class Webhook:
    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username
        except ValueError:
            valid = False
        if not valid or not url.isascii():
            raise InputError("TICKWELL_ALERT_WEBHOOK_URL is not a web address: write https://host/path.")
        self._url = url

    def fire(self, alert: str, summary: str) -> bool:
        """Returns whether the message arrived."""
        return self._send(alert, "alert.firing", f"Firing: {alert}. {summary}")

    def resolve(self, alert: str, summary: str = "") -> bool:
        return self._send(alert, "alert.resolved", f"Resolved: {alert}. {summary}".removesuffix(". "))

    def _send(self, alert: str, event: str, text: str) -> bool:
        from urllib import request

        class NoRedirects(request.HTTPRedirectHandler):
            """A redirect would be followed with an empty GET, which succeeds and says nothing."""

            def redirect_request(self, *_: object, **__: object) -> None:
                return None

        # Slack reads <...> as a link or a mention, and a job type is a user's text.
        body = json.dumps({"text": html.escape(text, quote=False), "mrkdwn": False}).encode()
        headers = {"Content-Type": "application/json", "User-Agent": "tickwell"}
        try:
            request.build_opener(NoRedirects).open(request.Request(self._url, body, headers), timeout=_TIMEOUT).close()
        except (OSError, HTTPException) as error:
            moved = 300 <= getattr(error, "code", 0) < 400
            advice = {"advice": "set TICKWELL_ALERT_WEBHOOK_URL to where it has moved"} if moved else {}
            log.warning("alert.not_sent", alert=alert, error=str(error), **advice)
            return False
        log.info(event, alert=alert)
        return True
