"""A real `duecache serve` with real back ends, while things go wrong around it."""

import os
import random
import re
import resource
import signal
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from support.backends import redis_server, varnish_server
from support.origin import Origin, Reply
from support.servers import DUECACHE, wait_until
from support.sidecar import directory_bytes, sidecar


def body(key):
    return random.Random(key).randbytes(100_000)


@pytest.fixture
def web():
    with Origin(body) as origin:
        yield origin


@pytest.fixture
def serve(web, tmp_path):
    def start(*flags, adapter=f"dir://{tmp_path}", capacity="10MB", **options):
        return sidecar("--capacity", capacity, "--adapter", adapter, "--origin", web.url, *flags, **options)

    return start


def expect_file(answer):
    assert answer["op"] == "serve", answer
    assert Path(answer["path"]).read_bytes() == body(answer["key"])


def expect_error(answer, reason):
    assert answer["op"] == "error", answer
    assert reason in answer["reason"]


def test_a_disk_that_takes_no_more(serve, tmp_path):
    with serve(metrics=True, stderr=subprocess.DEVNULL) as client:
        expect_file(client.ask("before"))
        # A limit on file size fails a write half-way as a full disk does, and needs no privilege.
        limits = resource.prlimit(client.process.pid, resource.RLIMIT_FSIZE, (50_000, resource.RLIM_INFINITY))
        expect_error(client.ask("a"), f"cannot use {tmp_path}")
        expect_file(client.ask("before"))
        assert directory_bytes(tmp_path) == client.metric("resident_bytes") == 100_000
        assert client.metric("adapter_errors_total", op="load") > 0
        resource.prlimit(client.process.pid, resource.RLIMIT_FSIZE, limits)
        expect_file(client.ask("a"))


def test_a_dead_origin(serve, web):
    with serve(metrics=True) as client:
        expect_file(client.ask("before"))
        web.stop()
        expect_error(client.ask("a"), "cannot reach the origin")
        expect_file(client.ask("before"))
        assert client.metric("adapter_errors_total", op="load") > 0
        web.start()
        expect_file(client.ask("a"))


def test_an_origin_that_hangs_half_way(serve, web, tmp_path):
    web.objects = lambda key: Reply(bytes(2_000_000), gate=gate)
    gate = threading.Event()
    with serve("--timeout", 1) as client:
        expect_error(client.ask("a"), "timed out")
        assert directory_bytes(tmp_path) == 0
        gate.set()
        web.objects = body
        wait_until(lambda: client.ask("a")["op"] == "serve", "a load that is quick enough")


def test_a_restarted_redis(serve):
    with redis_server() as redis, serve(adapter=redis.url, capacity=3, metrics=True) as client:
        assert [client.ask(key)["op"] for key in "abc"] == ["serve"] * 3
        redis.shutdown(nosave=True)
        for key in "ad":
            expect_error(client.ask(key), "Redis at")
        assert client.metric("adapter_errors_total") > 0
        with redis_server(port=redis.port) as again:
            for key in "abcdef":
                wait_until(lambda key=key: client.ask(key)["op"] == "serve", "recovery")
                assert again.get(key) == body(key)
            assert again.exists(*"abcdef") <= 3


def test_a_paused_redis_gives_no_crossed_answers(serve):
    with redis_server() as redis, serve("--timeout", 1, adapter=redis.url) as client:
        wait_until(lambda: client.ask("a")["op"] == "serve", "the first load")
        server = redis.info()["process_id"]
        os.kill(server, signal.SIGSTOP)
        try:
            for answer in client.ask_all("abc"):
                expect_error(answer, "timed out")
        finally:
            os.kill(server, signal.SIGCONT)
        redis.delete("a")
        for key in "abc":
            wait_until(lambda key=key: client.ask(key)["op"] == "serve", "recovery")
            assert redis.get(key) == body(key)


def test_a_restarted_varnish(serve, web):
    with varnish_server(web.port) as varnish:
        session = serve(adapter=varnish.url)
        client = session.__enter__()
        first = client.ask("a")["op"], varnish.ask("/a").hit
    try:
        assert first == ("serve", True)
        expect_error(client.ask("a"), "cannot reach Varnish")
        with varnish_server(web.port, port=varnish.port):
            assert (client.ask("a")["op"], varnish.ask("/a").hit) == ("serve", True)
    finally:
        session.__exit__(None, None, None)


def test_load_evict_load_on_a_slow_origin_ends_resident(serve, web, tmp_path):
    web.objects = lambda key: Reply(body(key), pause=0.1)
    with serve("--hold", 0, capacity=1) as client:
        assert [answer["op"] for answer in client.ask_all("aba")] == ["serve"] * 3
        client.send({"key": "b"}, {"op": "invalidate", "key": "b"})
        answer = client.ask("b")
        client.send({"op": "pin", "key": "b", "id": "pin"})
        assert client.answer()["op"] == "ok"
    expect_file(answer)
    assert directory_bytes(tmp_path) == 100_000


def test_objects_deleted_behind_us_are_counted_and_loaded_again(serve, web):
    with serve("--rescan", 0.1, metrics=True) as client:
        answers = client.ask_all("abcdefghi")
        os.unlink(answers[0]["path"])
        os.truncate(answers[1]["path"], 10)
        wait_until(lambda: client.metric("vanished_objects_total") == 2, "the losses to be noticed")
        os.unlink(answers[2]["path"])
        for answer in client.ask_all("abcdefghi"):
            expect_file(answer)
        assert (client.metric("vanished_objects_total"), len(web.requests)) == (3, 12)


def test_two_pins_in_a_cache_of_two_refuse_a_third_key(serve):
    with serve(capacity=2) as client:
        assert [answer["op"] for answer in client.ask_all("ab", op="pin")] == ["ok", "ok"]
        expect_error(client.ask("c"), "pinned")
        assert client.ask("b", op="unpin")["op"] == "ok"
        expect_file(client.ask("c"))


def test_a_hundred_requests_make_one_fetch(serve, web):
    web.objects = lambda key: Reply(body(key), delay=0.1)
    with serve() as client:
        for answer in client.ask_all(["a"] * 100):
            expect_file(answer)
    assert len(web.requests) == 1


def test_an_object_larger_than_the_cache_is_refused_before_it_fills_it(serve, web, tmp_path):
    web.objects = {"known": bytes(900_000), "chunked": Reply(bytes(900_000), chunked=True), "a": body("a")}
    with serve(capacity="500kB") as client:
        for key in ("known", "chunked"):
            expect_error(client.ask(key), "bytes")
        assert directory_bytes(tmp_path) == 0
        expect_file(client.ask("a"))


def test_a_second_controller_is_locked_out(serve, web, tmp_path):
    command = [*DUECACHE, "serve", "--capacity", "1", "--adapter", f"dir://{tmp_path}", "--origin", web.url]
    with serve():
        second = subprocess.run([*command, "--follow", "-"], input="", capture_output=True, text=True)
    assert (second.returncode, second.stderr.count("\n")) == (2, 1)
    assert "locked" in second.stderr


def test_a_stalled_origin_and_200_000_requests_leave_memory_bounded(serve, web):
    def flood():
        with suppress(OSError):
            client.send(*({"key": str(number)} for number in range(200_000)))

    gate = threading.Event()
    web.objects = lambda key: Reply(b"late", gate=gate)
    with serve("--timeout", 600, "--drain", 0, metrics=True) as client:
        (sender := threading.Thread(target=flood)).start()
        wait_until(lambda: client.metric("waiting_requests") >= 65_536, "the backlog to fill", timeout=120)
        # Each scrape gives the server many turns in which to read on, if it were going to.
        assert max(client.metric("requests_total") for _ in range(50)) < 100_000
        peak = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{client.process.pid}/status").read_text())
        assert int(peak[1]) < 300_000
        client.process.kill()
        sender.join()
    gate.set()
