"""A real `duecache serve`, seen as a client sees it."""

import json
import os
import socket
import time
from contextlib import contextmanager, suppress
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families

from .servers import DUECACHE, free_port, running


class Sidecar:
    def __init__(self, process, connection, metrics_port):
        self.process = process
        self._connection, self._lines, self._metrics_port = (
            connection,
            connection.makefile("rb"),
            metrics_port,
        )

    def send(self, *records):
        self._connection.sendall(b"".join(json.dumps(record).encode() + b"\n" for record in records))

    def answer(self):
        """The next answer, or None once the server has gone."""
        with suppress(ConnectionError):
            if (line := self._lines.readline()).endswith(b"\n"):
                return json.loads(line)
        return None

    def ask(self, key, **fields):
        self.send({"key": key, "id": key, **fields})
        return self.answer()

    def ask_all(self, keys, **fields):
        self.send(*({"key": key, "id": number, **fields} for number, key in enumerate(keys)))
        return sorted((self.answer() for _ in keys), key=lambda answer: answer["id"])

    def cpu_seconds(self):
        return cpu_seconds(self.process.pid)

    def metric(self, name, **labels):
        """The sum of the samples of duecache_NAME that have these labels."""
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{self._metrics_port}/metrics") as page:
            families = text_string_to_metric_families(page.read().decode())
        samples = [s for family in families for s in family.samples if s.name == f"duecache_{name}"]
        if not samples:
            raise LookupError(f"no metric {name}")
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


@contextmanager
def sidecar(*flags, metrics=False, **options):
    port, metrics_port = free_port(), free_port()
    command = [*DUECACHE, "serve", "--listen", f"tcp://127.0.0.1:{port}", *flags]
    if metrics:
        command += ["--metrics", f"127.0.0.1:{metrics_port}"]
    with (
        running(command, port, **options) as process,
        socket.create_connection(("127.0.0.1", port), 60) as link,
    ):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client = Sidecar(process, link, metrics_port)
        with client._lines:
            yield client


def cpu_seconds(pid):
    """The processor time that a running process has used, on Linux."""
    return time.clock_gettime(~pid << 3 | 2)  # The clock that clock_getcpuclockid would give.


def directory_bytes(root):
    """The sum of the sizes of all files, partial ones included, in a directory that is changing."""
    total = 0
    for name in os.listdir(root):
        with suppress(FileNotFoundError):
            total += os.stat(os.path.join(root, name)).st_size
    return total
