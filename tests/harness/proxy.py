"""A TCP proxy in front of PostgreSQL that cuts and freezes connections, at a chosen message if need be."""

import socket
import threading
from contextlib import contextmanager, suppress

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from tickwell.embedded.server import free_port

# Small buffers, so that a client which stops reading soon stops the server too.
_BUFFER = 65536


class Link:
    """One client's connection. `greeting` is its start-up message, which holds its application name."""

    def __init__(self, client, server):
        self.client, self.server = client, server
        self.greeting = b""
        self.on_reply = None
        self.is_cut = False
        self.flowing = threading.Event()
        self.flowing.set()

    def cut(self):
        self.is_cut = True
        self.flowing.set()
        for end in (self.client, self.server):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def freeze(self):
        """Half-open: nothing passes any more, and neither end hears if the other hangs up."""
        self.flowing.clear()

    def thaw(self):
        self.flowing.set()


class Trap:
    """A fault that waits for its moment. Whoever sees its effect sees `has_sprung()`, and the reverse."""

    def __init__(self, fault):
        self._fault = fault
        self._sprung = False
        self._lock = threading.Lock()

    def __call__(self, link):
        with self._lock:
            self._fault(link)
            self._sprung = True

    def has_sprung(self):
        with self._lock:
            return self._sprung


class Proxy:
    """Connect to `dsn`. A `name` picks the connections whose application name contains it."""

    def __init__(self, dsn):
        self._address = conninfo_to_dict(dsn)
        self._listener = socket.create_server(("127.0.0.1", free_port()))
        self.port = self._listener.getsockname()[1]
        self.dsn = make_conninfo(dsn, host="127.0.0.1", port=self.port, sslmode="disable")
        self._links = []
        self._traps = []
        self._on_connect = None
        self._lock = threading.Lock()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._acceptor.join(5)
        self.cut()

    def lead_to(self, port):
        """New connections go to another server, as after a failover."""
        self._address["port"] = port

    def links(self, name=""):
        return [link for link in list(self._links) if name.encode() in link.greeting and not link.is_cut]

    def cut(self, name=""):
        for link in self.links(name):
            link.cut()

    def freeze(self, name=""):
        for link in self.links(name):
            link.freeze()

    @contextmanager
    def outage(self, fault):
        """Apply `Link.cut` or `Link.freeze` to every connection, old and new. Afterwards only new ones work."""
        with self._lock:
            self._on_connect = fault
            for link in self.links():
                fault(link)
        try:
            yield
        finally:
            self._on_connect = None

    def before(self, text, fault):
        """Call `fault(link)` once, before passing on the next message with this text."""
        trap = Trap(fault)
        self._traps.append((text.encode(), trap))
        return trap

    def before_reply_to(self, text, fault):
        """The same, but the server gets the message, and the fault meets its answer."""
        trap = Trap(fault)
        self.before(text, lambda link: setattr(link, "on_reply", trap))
        return trap

    def _accept(self):
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        with client, socket.socket() as server, suppress(OSError):
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER)
            server.connect((self._address["host"], int(self._address.get("port", 5432))))
            link = Link(client, server)
            with self._lock:
                self._links.append(link)
                if fault := self._on_connect:
                    fault(link)
            replies = threading.Thread(target=self._pass_on, args=(link, server, client), daemon=True)
            replies.start()
            self._pass_on(link, client, server)
            replies.join()

    def _pass_on(self, link, source, target):
        with suppress(OSError):
            while data := source.recv(_BUFFER):
                if source is link.client and b"application_name\0" in data:
                    link.greeting = link.greeting or data
                if source is link.server and (fault := link.on_reply):
                    link.on_reply = None
                    fault(link)
                if fault := self._take_trap(data):
                    fault(link)
                link.flowing.wait()
                target.sendall(data)
        link.flowing.wait()
        link.cut()

    def _take_trap(self, data):
        with self._lock:
            for trap in self._traps:
                if trap[0] in data:
                    self._traps.remove(trap)
                    return trap[1]
        return None
