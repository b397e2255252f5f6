"""A node's identity, and its row in `tickwell.nodes`."""

import os
import secrets
import socket
import time
from typing import Any

from tickwell import __version__
from tickwell.settings import Settings
from tickwell.storage.connection import as_jsonb
from tickwell.storage.session import Session


def new_node_id(settings: Settings) -> str:
    """NODE_ID is only a label: replicas share it, and in containers they share a pid too."""
    return f"{settings.node_id or socket.gethostname()}:{os.getpid()}:{secrets.token_hex(4)}"


def report_node(session: Session, node: str, kind: str, lease: float, **columns: Any) -> None:
    session.open()
    report = {"id": node, "kind": kind, "version": __version__, "pooled": session.pooled, **columns}
    session.rows(
        "select tickwell.report_node(%s, make_interval(secs => %s), %s)", (as_jsonb(report), lease, time.time())
    )


def remove_node(session: Session, node: str) -> None:
    session.rows("delete from tickwell.nodes where id = %s", (node,))
