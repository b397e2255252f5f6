"""Alerts to a Slack-compatible webhook.

Every node that has the address watches, so a worker or a web server can say that no scheduler is left.
A row for each incident lets exactly one of them speak.
"""

import html
import json
import time
from http.client import HTTPException
from urllib.parse import urlsplit

from tickwell.errors import InputError
from tickwell.node import incidents as sql
from tickwell.node.logs import log
from tickwell.node.loop import Loop
from tickwell.settings import Settings
from tickwell.storage.session import Session

_SEND_TIMEOUT = 10


def watch_for_incidents(settings: Settings) -> None:
    """Watch in the background, if a webhook is set."""
    if settings.alert_webhook_url is not None:
        watch = Watch(settings, settings.alert_webhook_url.get_secret_value())
        Loop("alerts", watch.turn, watch.close).start()


class Watch:
    """Its times are multiples of the leader's lease, which sets how fast the cluster heals itself."""

    def __init__(self, settings: Settings, url: str) -> None:
        self._url = _check_url(url)
        self._lease = settings.leader_lease
        self._patience = (2 * self._lease, 4 * settings.job_lease)
        self._session = Session(settings, "alerts")
        self._connected_at = 0.0

    def turn(self) -> float:
        if not self._session.is_open:
            self._session.open()
            self._connected_at = time.monotonic()
        # After a start or an outage, the other nodes need a moment to renew their leases.
        if time.monotonic() - self._connected_at >= self._lease:
            self.check()
        return min(self._lease, 30)

    def check(self) -> None:
        self._session.rows(sql.NOTE, self._patience)
        while news := self._session.rows(sql.CLAIM_NEWS, (6 * self._lease,)):
            ((alert, summary, is_over),) = news
            try:
                self._send(f"Resolved: {alert}" if is_over else f"Firing: {alert}. {summary}")
            except (OSError, HTTPException) as error:
                log.warning("alert.not_sent", alert=alert, error=str(error))
                self._session.rows(sql.NOT_SENT, (self._lease, alert))
                return
            self._session.rows(sql.RESOLVED if is_over else sql.ANNOUNCED, (alert,))
            log.info("alert.resolved" if is_over else "alert.firing", alert=alert)

    def close(self) -> None:
        self._session.close()

    def _send(self, text: str) -> None:
        from urllib.request import Request, urlopen

        # Slack reads <...> as a link or a mention, and a job type is a user's text.
        body = json.dumps({"text": html.escape(text, quote=False), "mrkdwn": False}).encode()
        headers = {"Content-Type": "application/json", "User-Agent": "tickwell"}
        urlopen(Request(self._url, body, headers), timeout=_SEND_TIMEOUT).close()


def _check_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username
    except ValueError:
        valid = False
    if not valid or not url.isascii():
        raise InputError("TICKWELL_ALERT_WEBHOOK_URL is not a web address: write https://host/path.")
    return url
