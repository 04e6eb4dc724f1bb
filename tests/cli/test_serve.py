"""The sidecar's flags, in front of a real origin."""

import os
import subprocess
import time
from pathlib import Path
from urllib.error import URLError
from urllib.request import ProxyHandler, build_opener

from support.origin import Origin, Reply, versioned
from support.servers import DUECACHE, accepts, free_port, running
from support.sidecar import sidecar


def test_revalidation_stale_copies_missing_keys_and_headers(tmp_path):
    flags = ["--capacity", "1MB", "--adapter", f"dir://{tmp_path}", "--min-free", "1kB", "--ttl", "0.2"]
    flags += ["--stale-if-error", "600", "--negative-ttl", "600", "--origin-header", "X-Key: sesame"]
    with (
        Origin({"a": versioned(b"first", '"1"', Content_Type="text/plain")}) as origin,
        sidecar(*flags, "--origin", origin.url, stdout=subprocess.DEVNULL) as cache,
    ):

        def after_expiry():
            time.sleep(0.3)
            answer = cache.ask("a")
            return Path(answer["path"]).read_bytes(), answer["etag"], answer.get("stale", False)

        first = cache.ask("a", within=3600)
        assert (first["size"], first["content_type"]) == (5, "text/plain")
        assert after_expiry() == (b"first", '"1"', False)
        assert origin.requests[1].headers["if-none-match"] == '"1"'
        origin.objects["a"] = Reply(status=503)
        assert after_expiry() == (b"first", '"1"', True)
        origin.objects["a"] = versioned(b"second", '"2"')
        assert after_expiry() == (b"second", '"2"', False)
        assert {cache.ask("missing")["code"] for _ in range(50)} == {"not_found"}
        assert origin.count("missing") == 1
        assert {seen.headers["x-key"] for seen in origin.requests} == {"sesame"}


def test_a_variable_holds_one_header_on_each_line(tmp_path):
    env = os.environ | {"DUECACHE_ORIGIN_HEADER": "Authorization: Bearer a b\nX-Team: red\n"}
    flags = ["--capacity", "1", "--adapter", f"dir://{tmp_path}"]
    with Origin({"a": b"a"}) as origin, sidecar(*flags, "--origin", origin.url, env=env) as cache:
        cache.ask("a")
    assert origin.requests[0].headers.items() >= {("authorization", "Bearer a b"), ("x-team", "red")}


def test_it_is_ready_only_once_the_socket_accepts():
    port, metrics = free_port(), free_port()
    flags = ["--capacity", 1, "--listen", f"tcp://localhost:{port}", "--metrics", f"127.0.0.1:{metrics}"]
    opener = build_opener(ProxyHandler({}))
    with running([*DUECACHE, "serve", *flags], stdout=subprocess.DEVNULL) as server:
        while server.poll() is None:
            try:
                opener.open(f"http://127.0.0.1:{metrics}/readyz").close()
                break
            except URLError:
                time.sleep(0.001)
        assert accepts(port)
