"""A real nginx on loopback, with deploy/nginx.conf or any other server block."""

import os
import signal
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .servers import free_port, need, running

_SHIPPED = Path(__file__).parents[2] / "deploy" / "nginx.conf"


@contextmanager
def open_folder():
    """A temporary folder that nginx's workers can reach, which pytest's own are not when it runs as root."""
    with tempfile.TemporaryDirectory(prefix="duecache-") as name:
        os.chmod(name, 0o755)
        yield Path(name)


class Nginx:
    """An nginx with `servers` in its http block, which can be reloaded and started again."""

    def __init__(self, servers, port, workers=1, level="crit"):
        self.url = f"http://127.0.0.1:{port}"
        self._servers, self._port, self._workers, self._level = servers, port, workers, level
        self._parts, self._life = ExitStack(), ExitStack()

    def __enter__(self):
        self._prefix = self._parts.enter_context(open_folder())
        self._parts.push(self._life)
        self.error_log = self._prefix / "error.log"
        self.start()
        return self

    def __exit__(self, *_):
        self._parts.close()

    def start(self):
        prefix = self._prefix
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = " ".join(f"{kind}_temp_path {prefix}/{kind};" for kind in kinds)
        (prefix / "nginx.conf").write_text(
            f"daemon off; pid {prefix}/pid; error_log {self.error_log} {self._level};\n"
            f"worker_processes {self._workers}; worker_rlimit_nofile 8192;\n"
            "events { worker_connections 4096; }\n"
            f"http {{ access_log off; default_type application/octet-stream; {temporary}\n"
            f"{self._servers}\n}}\n"
        )
        command = [need("nginx", "nginx"), "-e", "stderr", "-p", prefix, "-c", prefix / "nginx.conf"]
        self.process = self._life.enter_context(running(command, self._port))

    def stop(self):
        self._life.close()

    def reload(self):
        self.process.send_signal(signal.SIGHUP)


@contextmanager
def nginx(servers, port):
    """Run nginx with `servers` in its http block. Yields its URL."""
    with Nginx(servers, port) as server:
        yield server.url


def front(gateway_port, origin_port, cache, base=""):
    """deploy/nginx.conf, with the edits that it asks an operator for."""
    text, port = _SHIPPED.read_text(), free_port()
    for old, new in {
        "server 127.0.0.1:8080;": f"server 127.0.0.1:{gateway_port};",
        "server origin.example.com:443;": f"server 127.0.0.1:{origin_port};",
        "listen 80;": f"listen 127.0.0.1:{port} backlog=4096;",
        "alias /var/cache/duecache/;": f"alias {cache}/;",
        "https://duecache_origin/media": f"http://duecache_origin{base}",
        "Host origin.example.com;": f"Host 127.0.0.1:{origin_port};",
    }.items():
        if text.count(old) != 1:
            raise LookupError(f"deploy/nginx.conf should have {old!r} once")
        text = text.replace(old, new)
    return nginx(text, port)
