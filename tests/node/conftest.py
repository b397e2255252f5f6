import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tickwell.node.alerts import Watch
from tickwell.settings import load_settings


@pytest.fixture
def slack():
    class Hook(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()

        def do_POST(self):
            text = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"]
            if server.status == 200:
                server.texts.append(text)
            self.send_response(server.status)
            self.send_header("Location", "/moved")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        server.texts, server.status, server.url = [], 200, f"http://127.0.0.1:{server.server_port}/hook"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def check(dsn, slack):
    """Each check is that of a newly started node."""

    def check():
        watch = Watch(load_settings(database_url=dsn), slack.url)
        watch.check()
        watch.close()

    return check
