"""Starting, stopping, and parts that fail."""

import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from support.nginx import front
from support.origin import Origin, Reply
from support.servers import DUECACHE, free_port, running, wait_until
from support.video import TYPES, cmcd, fetch, stack


def test_nginx_sends_the_bytes_and_falls_back_to_the_origin():
    with (
        Origin({"base/a b.ts": b"bytes"}) as origin,
        stack(origin.url, nginx=True, base="/base") as cache,
    ):
        target = f"/a%20b.ts?x=%2f&{cmcd('dl=0')}&y"
        assert cache.get(target).source == "miss"
        [file] = cache.cache.glob("[0-9a-f]*")
        assert cache.get(f"/_duecache/{file.name}").status == 404

        file.unlink()
        assert (cache.get(target).body, cache.get(target).source) == (b"bytes", "hit")

        cache.duecache.process.kill()
        cache.duecache.process.wait()
        for sent, query in ((target, "?x=%2f&y"), ("/a%20b.ts?CMCD=su", ""), ("/a%20b.ts?CMCD=su&y", "?y")):
            assert cache.get(sent).body == b"bytes"
            assert origin.requests[-1].target == f"/base/a%20b.ts{query}"
        before = len(origin.requests)
        assert cache.get("/a%2fb/../../x").status == cache.get("/a/%2e%2e/x").status == 400
        asked = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "cmcd-object"}
        assert cache.get(target, "OPTIONS", Origin="https://a.example", **asked).status == 204
        assert len(origin.requests) == before


def test_nginx_falls_back_when_the_file_that_it_is_told_of_is_gone():
    with Origin({"1.ts": b"bytes"}) as origin, stack(origin.url) as cache:
        accel = cache.get("/1.ts", Duecache_Accel="1")
        assert (accel.body, accel.headers["X-Accel-Redirect"][:11]) == (b"", "/_duecache/")
        with front(urlsplit(cache.url).port, origin.port, cache.cache / "empty") as url:
            answer = fetch(url, "/1.ts")
        assert (answer.status, answer.body, answer.source, origin.count("1.ts")) == (200, b"bytes", None, 2)


def test_hits_outlive_the_origin_and_the_counts_add_up():
    with Origin({"1.ts": b"one", "a.m3u8": b"list"}) as origin, stack(origin.url) as cache:
        assert [cache.get(path).status for path in ("/1.ts", "/a.m3u8", "/none.ts")] == [200, 200, 404]
        origin.stop()
        assert [cache.get(path).status for path in ("/1.ts", "/a.m3u8", "/2.ts")] == [200, 502, 502]
        metric = cache.duecache.metric
        counts = [metric("gateway_requests_total", result=r) for r in ("hit", "miss", "pass", "error")]
        assert (counts, metric("gateway_passed_bytes_total")) == ([1, 1, 1, 3], 4)


def test_a_silent_origin_is_a_504():
    with Origin({"1.ts": Reply(delay=5)}) as origin, stack(origin.url, "--timeout", 0.3) as cache:
        assert cache.get("/1.ts").status == 504


def test_a_socket_client_can_warm_and_invalidate():
    with Origin({"a/1.ts": b"one"}) as origin, stack(origin.url) as cache:
        assert cache.duecache.ask("a/1.ts")["op"] == "serve"
        origin.objects["a/1.ts"] = b"two"
        assert cache.get("/a/1.ts").body == b"one"
        assert cache.duecache.ask("a/1.ts", op="invalidate")["op"] == "ok"
        assert cache.get("/a/1.ts").body == b"two"


def test_a_directory_as_the_origin(tmp_path):
    (tmp_path / "1.ts").write_bytes(b"segment")
    (tmp_path / "a.m3u8").write_bytes(b"#EXTM3U")
    (tmp_path / "film.mp4").write_bytes(b"0123456789" * 1000)
    (tmp_path / "link.m3u8").symlink_to(__file__)
    with stack(tmp_path.as_uri(), capacity="1kB") as cache:
        assert [cache.get("/1.ts").source for _ in range(2)] == ["miss", "hit"]
        manifest = cache.get("/a.m3u8")
        assert (manifest.body, manifest.headers["Content-Type"]) == (b"#EXTM3U", TYPES[".m3u8"])
        assert cache.get("/film.mp4", Range="bytes=5001-5003").body == b"123"
        assert {cache.get(path).status for path in ("/2.ts", "/b.m3u8", "/link.m3u8", "/")} == {404}


@pytest.mark.parametrize(("flags", "cost"), [([], 5), (["--weight-by", "one"], 1)])
def test_a_stop_answers_the_held_and_a_restart_keeps_the_cache(tmp_path, flags, cost):
    port, metrics = free_port(), free_port()
    url = f"http://127.0.0.1:{port}"
    with Origin({"1.ts": Reply(b"bytes", headers={"ETag": '"a"'})}) as origin:
        command = [*DUECACHE, "serve", "--gateway", port, "--capacity", "1MB", "--origin", origin.url, *flags]
        command += ["--adapter", f"dir://{tmp_path}", "--max-wait", 1000, "--json", "--metrics", metrics]
        command += ["--wait", "always"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with running(command, port, **pipes) as process, ThreadPoolExecutor(1) as viewer:
            held = viewer.submit(fetch, url, f"/1.ts?v=1&{cmcd('dl=3600000')}")
            waiting = b"duecache_waiting_requests 1"
            wait_until(lambda: waiting in fetch(f"http://127.0.0.1:{metrics}", "/metrics").body, "the hold")
            process.terminate()
            assert held.result().body == b"bytes"
            summary, log = process.communicate()
        assert (process.returncode, json.loads(summary)["load_cost"]) == (0, cost)
        assert "listening on" not in log
        with running(command, port):
            answer = fetch(url, "/1.ts?v=1")
        assert (answer.source, answer.headers["ETag"], len(origin.requests)) == ("hit", '"a"', 1)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--gateway 0", "--adapter dir://"),
        ("--gateway nowhere", "HOST:PORT"),
        ("--gateway 0 --adapter dir://{folder} --origin ftp://a", "an origin starts with"),
        ("--max-wait 2", "need --gateway"),
        ("--gateway 0 --max-wait nan", "max-wait must be"),
        ("--gateway 0 --series-pattern (", "series-pattern '('"),
        ("--gateway 0 --series-pattern [0-9]+", "(?P<index>"),
        ("--gateway 0 --ignore-arg a,b", "one query argument"),
        ("--gateway {port} --adapter dir://{folder} --origin {url}", "cannot serve the gateway on"),
    ],
)
def test_a_wrong_call_gets_one_clear_line(tmp_path, flags, cause):
    with Origin() as origin:
        words = flags.format(port=origin.port, folder=tmp_path, url=origin.url).split()
        done = subprocess.run(
            [*DUECACHE, "serve", "--capacity", "1MB", *words], capture_output=True, text=True
        )
    [line] = done.stderr.splitlines()
    assert (done.returncode, cause in line) == (2, True)


def test_a_url_or_a_title_is_purged_as_viewers_send_it():
    targets = ["/film/1.ts", "/film/3.ts?v=1", "/film/my%20clip.ts", "/film/3.ts?v=2", "/films/1.ts"]
    url = f"tcp://127.0.0.1:{free_port()}"
    with Origin(lambda _: b"old") as origin, stack(origin.url, "--listen", url) as cache:
        assert {cache.get(target).body for target in targets} == {b"old"}
        origin.objects = lambda _: b"new"
        for sent in ("/film/1.ts", "film/3.ts?v=1", "film/my%20clip.ts"):
            assert [cache.duecache.ask(sent, op="invalidate")["removed"] for _ in range(2)] == [1, 0]
        assert [cache.get(target).body for target in targets] == [b"new"] * 3 + [b"old"] * 2
        done = subprocess.run(
            [*DUECACHE, "purge", "/film/", "--prefix", "--to", url], capture_output=True, text=True
        )
        assert (done.returncode, re.findall(r"\d+", done.stdout)) == (0, ["4"])
        assert [cache.get(target).source for target in targets] == ["miss"] * 4 + ["hit"]
