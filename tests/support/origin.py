"""An HTTP origin on loopback. It runs in threads, so it serves sync tests, async tests and other processes.

with Origin({"a": b"bytes", "gone": Reply(status=410)}) as origin:
    ...  # origin.url, origin.objects, origin.requests, origin.count("a")
"""

import socket
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote


@dataclass
class Reply:
    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    chunked: bool = False
    delay: float = 0  # Seconds before the headers.
    pause: float = 0  # Seconds in the middle of the body.
    gate: threading.Event | None = None  # The second half of the body waits for this.
    cut: bool = False  # Hang up in the middle of the body.


@dataclass
class Seen:
    method: str
    target: str
    headers: dict  # By lower-case name.

    @property
    def key(self):
        return unquote(self.target.partition("?")[0]).removeprefix("/")


class Origin:
    """`objects` is a dict, or a function, from a decoded path to bytes, a Reply or None (404).

    In place of these it may give a function that makes one from the request, a Seen.
    `stop` and `start` take it down and bring it back on the same port. `tls` is a server's SSLContext.
    """

    def __init__(self, objects=None, port=0, tls=None):
        self.objects = {} if objects is None else objects
        self.requests = []
        self.port = port
        self._tls = tls
        self._server = None

    @property
    def url(self):
        return f"{'https' if self._tls else 'http'}://127.0.0.1:{self.port}"

    def count(self, key):
        return sum(seen.key == key for seen in self.requests)

    def start(self):
        self._server = _Server(("127.0.0.1", self.port), _Handler)
        self._server.origin, self._server.connections = self, set()
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def stop(self):
        server, self._server = self._server, None
        if server:
            server.shutdown()
            server.server_close()
            for connection in list(server.connections):
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024

    def process_request(self, request, address):
        self.connections.add(request)
        super().process_request(request, address)

    def shutdown_request(self, request):
        self.connections.discard(request)
        super().shutdown_request(request)

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), OSError):  # Clients may hang up.
            super().handle_error(request, address)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        origin = self.server.origin
        target = self.requestline.split()[1]  # self.path has lost any doubled slash at its start.
        seen = Seen(self.command, target, {name.lower(): value for name, value in self.headers.items()})
        origin.requests.append(seen)
        reply = (origin.objects if callable(origin.objects) else origin.objects.get)(seen.key)
        if callable(reply):
            reply = reply(seen)
        if not isinstance(reply, Reply):
            reply = Reply(status=404) if reply is None else Reply(reply)
        time.sleep(reply.delay)
        self.send_response(reply.status)
        length = {"Transfer-Encoding": "chunked"} if reply.chunked else {"Content-Length": len(reply.body)}
        for name, value in (length | reply.headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self._send_body(reply)

    do_HEAD = do_OPTIONS = do_GET

    def _send_body(self, reply):
        middle = len(reply.body) // 2
        self._send(reply, reply.body[:middle])
        if reply.cut:
            self.close_connection = True
            return
        time.sleep(reply.pause)
        if reply.gate:
            reply.gate.wait(120)
        self._send(reply, reply.body[middle:])
        if reply.chunked:
            self.wfile.write(b"0\r\n\r\n")

    def _send(self, reply, data):
        if data:
            self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data) if reply.chunked else data)

    def log_message(self, *_):
        pass


def versioned(body, etag, **headers):
    """An object that heeds If-None-Match and `Range: bytes=N-`, though not If-Range."""

    def reply(seen):
        known = {"ETag": etag} | {name.replace("_", "-"): value for name, value in headers.items()}
        if seen.headers.get("if-none-match") == etag:
            return Reply(status=304, headers=known)
        if "range" not in seen.headers:
            return Reply(body, headers=known)
        start = int(seen.headers["range"].removeprefix("bytes=").removesuffix("-"))
        return Reply(
            body[start:], 206, known | {"Content-Range": f"bytes {start}-{len(body) - 1}/{len(body)}"}
        )

    return reply
