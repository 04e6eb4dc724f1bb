"""A real nginx on loopback, with deploy/nginx.conf or any other server block."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

from .servers import free_port, need, running

_SHIPPED = Path(__file__).parents[2] / "deploy" / "nginx.conf"


@contextmanager
def open_folder():
    """A temporary folder that nginx's workers can reach, which pytest's own are not when it runs as root."""
    with tempfile.TemporaryDirectory(prefix="duecache-") as name:
        os.chmod(name, 0o755)
        yield Path(name)


@contextmanager
def nginx(servers, port):
    """Run nginx with `servers` in its http block. Yields its URL."""
    program = need("nginx", "nginx")
    with open_folder() as prefix:
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = " ".join(f"{kind}_temp_path {prefix}/{kind};" for kind in kinds)
        (prefix / "nginx.conf").write_text(
            f"daemon off; pid {prefix}/pid; error_log stderr crit; worker_rlimit_nofile 8192;\n"
            "events { worker_connections 4096; }\n"
            f"http {{ access_log off; default_type application/octet-stream; {temporary}\n{servers}\n}}\n"
        )
        with running([program, "-e", "stderr", "-p", prefix, "-c", prefix / "nginx.conf"], port):
            yield f"http://127.0.0.1:{port}"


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
