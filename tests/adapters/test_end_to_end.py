"""A real `duecache serve` before a real origin: expiry, outages, long transfers and restarts."""

import random
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from support.backends import redis_server
from support.origin import Origin, Reply, versioned
from support.servers import wait_until
from support.sidecar import sidecar


@pytest.fixture
def web():
    with Origin() as origin:
        yield origin


@pytest.fixture(params=["dir", "redis"])
def cache(request, tmp_path):
    with ExitStack() as stack:
        redis = stack.enter_context(redis_server()) if request.param == "redis" else None

        def serve(origin, *flags, **options):
            adapter = redis.url if redis else f"dir://{tmp_path}/cache"
            flags = ["--capacity", "10MB", "--hold", 0, "--adapter", adapter, "--origin", origin.url, *flags]
            return sidecar(*flags, **options)

        def read(answer):
            assert answer["op"] == "serve", answer
            return redis.get(answer["key"]) if redis else Path(answer["path"]).read_bytes()

        yield SimpleNamespace(serve=serve, read=read)


def test_an_expired_copy_is_confirmed_then_served_stale_then_replaced(cache, web):
    def once_expired():
        asked = len(web.requests)
        return wait_until(
            lambda: (answer := client.ask("a")) and len(web.requests) > asked and answer, "expiry"
        )

    web.objects["a"] = versioned(b"one", '"1"', Content_Type="video/mp4")
    with cache.serve(web, "--ttl", 0.3, "--stale-if-error", 600) as client:
        assert cache.read(client.ask("a")) == b"one"
        answer = once_expired()
        assert web.requests[-1].headers["if-none-match"] == '"1"'
        assert (cache.read(answer), answer["size"], answer["content_type"]) == (b"one", 3, "video/mp4")
        web.objects["a"] = Reply(status=503)
        answer = once_expired()
        assert (cache.read(answer), answer["stale"]) == (b"one", True)
        web.objects["a"] = versioned(b"second", '"2"')
        answer = wait_until(
            lambda: (answer := client.ask("a"))["etag"] == '"2"' and answer, "the new version"
        )
        assert (cache.read(answer), answer.get("stale")) == (b"second", None)
        del web.objects["a"]
        assert once_expired()["code"] == "not_found"


def test_a_restart_with_another_origin_never_serves_the_old_ones_bytes(cache, web, tmp_path):
    same = versioned(b"same", f'"{"5f" * 16}"')
    web.objects.update(a=versioned(b"old", '"1"'), b=versioned(b"old", '"1"'), same=same)
    with cache.serve(web) as client:
        client.ask_all(web.objects)
    other = Origin({"a": versioned(b"new", '"1"'), "b": Reply(status=503), "same": same})
    with (
        other,
        open(tmp_path / "log", "w") as log,
        cache.serve(other, "--stale-if-error", 600, stderr=log) as client,
    ):
        assert [cache.read(client.ask(key)) for key in ("a", "same") * 2] == [b"new", b"same"] * 2
        assert ["if-none-match" in seen.headers for seen in other.requests] == [False, True]
        assert client.ask("b")["code"] == "origin"
    assert "from another origin" in (tmp_path / "log").read_text()


def test_a_transfer_outlasts_the_timeout_and_its_breaks_while_it_moves(web, tmp_path):
    whole = versioned(body := random.Random(1).randbytes(2_000_000), '"1"')
    web.objects["a"] = lambda seen: replace(whole(seen), delay=0.5, cut=len(web.requests) < 6)
    flags = ["--capacity", "10MB", "--adapter", f"dir://{tmp_path}", "--origin", web.url, "--timeout", 2.5]
    with sidecar(*flags) as client:
        assert Path(client.ask("a")["path"]).read_bytes() == body
    assert ["range" in seen.headers for seen in web.requests] == [False] + [True] * 5


def test_a_busy_origin_gets_its_time_and_its_token_is_written_nowhere(web, tmp_path):
    times = []

    def reply(seen):
        times.append(time.monotonic())
        if len(times) == 1:
            return Reply(status=429, headers={"Retry-After": "1"})
        return Reply(b"x", headers={"X-Echo": seen.headers["x-token"], "Link": "x" * 9000})

    web.objects["a"] = reply
    flags = ["--capacity", "1MB", "--adapter", f"dir://{tmp_path}/cache", "--origin", web.url]
    flags += ["--origin-header", "X-Token: hunter2hunter2", "--commands", tmp_path / "commands"]
    with open(tmp_path / "log", "w") as log, sidecar(*flags, stdout=log, stderr=log) as client:
        answers = [client.ask("a", within=30), client.ask("none")]
    assert (answers[0]["op"], answers[1]["code"]) == ("serve", "not_found")
    assert len(times) == 2 and times[1] - times[0] >= 1
    assert {seen.headers["x-token"] for seen in web.requests} == {"hunter2hunter2"}
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"hunter2" not in written + str(answers).encode()
