"""Conditional requests, resumed transfers, headers of the user's, and origins of their own."""

import asyncio
import os
import random
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from duecache.adapters import Body, open_adapter, open_origin
from duecache.stream.model import UsageError
from duecache.stream.pipeline.adapter import AdapterError, Load, Stored, UncacheableError

from support.backends import fetched, opened
from support.origin import Origin, Reply, versioned

pytestmark = pytest.mark.asyncio

BYTES = random.Random(1).randbytes(40_000)
MONDAY, TUESDAY = "Mon, 01 Jan 2024 00:00:00 GMT", "Tue, 02 Jan 2024 00:00:00 GMT"
MD5 = f'"{"5f" * 16}"'


@pytest.fixture
def web():
    with Origin() as origin:
        yield origin


def in_turn(*replies):
    rest = iter(replies)
    return lambda seen: reply(seen) if callable(reply := next(rest)) else reply


def cut(whole, **changes):
    return lambda seen: replace(whole(seen), cut=True, **changes)


async def failure(origin, key="a", **options):
    with pytest.raises(AdapterError) as caught:
        await fetched(origin, key, **options)
    return caught.value


@pytest.mark.parametrize("chunked", [False, True])
async def test_a_broken_transfer_goes_on_from_where_it_broke(web, chunked):
    whole, heard = versioned(BYTES, '"1"'), []
    web.objects["a"] = in_turn(cut(whole, chunked=chunked), Reply(status=503), cut(whole), whole)
    assert (await fetched(open_origin(web.url), "a", progress=heard.append))[0] == BYTES
    starts = [int(seen.headers["range"][6:-1]) for seen in web.requests[1:]]
    assert 0 < starts[0] == starts[1] <= starts[2]
    assert {seen.headers["if-range"] for seen in web.requests[1:]} == {'"1"'}
    assert heard == sorted(set(heard)) and heard[-1] == len(BYTES)


@pytest.mark.parametrize(
    "rest",
    [
        versioned(BYTES[::-1], '"2"'),
        versioned(BYTES + b"more", '"1"'),
        versioned(BYTES, '"1"', Content_Encoding="gzip"),
        Reply(BYTES, headers={"ETag": '"1"'}),
        Reply(BYTES[1:], 206, {"ETag": '"1"', "Content-Range": "bytes 1-39999/40000"}),
    ],
    ids=["changed", "longer", "encoded", "no ranges", "another range"],
)
async def test_two_versions_are_never_joined(web, rest):
    web.objects["a"] = in_turn(cut(versioned(BYTES, '"1"')), rest)
    error = await failure(open_origin(web.url))
    assert ("broke off" in str(error), error.retry, error.code) == (True, True, "origin")


@pytest.mark.parametrize(
    ("headers", "resumed"),
    [({"ETag": 'W/"1"'}, False), ({}, False), ({"Last-Modified": MONDAY}, True)],
)
async def test_only_a_strong_validator_allows_resuming(web, headers, resumed):
    web.objects["a"] = Reply(BYTES, headers=headers, cut=True)
    await failure(open_origin(web.url))
    assert web.count("a") == 1 + resumed


async def test_an_origin_that_asks_for_time_gets_it_in_mid_transfer_too(web):
    busy = Reply(status=429, headers={"Retry-After": "7"})
    web.objects["a"] = in_turn(busy, cut(versioned(BYTES, '"1"')), busy)
    assert [(await failure(open_origin(web.url))).retry_after for _ in range(2)] == [7, 7]


@pytest.mark.parametrize(
    ("stored", "suspect", "conditions"),
    [
        ({"etag": 'W/"1"', "last-modified": MONDAY}, False, {"if-none-match": 'W/"1"'}),
        ({"last-modified": MONDAY}, False, {"if-modified-since": MONDAY}),
        ({"etag": '"\udcff"'}, False, {}),
        ({"etag": '"1"', "last-modified": MONDAY}, True, {}),
        ({"etag": MD5}, True, {"if-none-match": MD5}),
    ],
)
async def test_what_is_asked_about_a_copy(web, stored, suspect, conditions):
    web.objects["a"] = b"x"
    await fetched(open_origin(web.url), "a", copy=Stored("a", headers=stored, suspect=suspect))
    assert {name: value for name, value in web.requests[0].headers.items() if "if-" in name} == conditions


async def test_a_304_renews_the_headers_unless_it_forbids_caching_or_names_another_version(web):
    old = {"etag": '"1"', "age": "50", "date": MONDAY, "content-type": "video/mp4", "expires": MONDAY}
    origin, copy = open_origin(web.url), Stored("a", headers=old)
    web.objects["a"] = Reply(status=304, headers={"Expires": TUESDAY, "Content-Type": "text/html"})
    _, headers = await fetched(origin, "a", copy=copy)
    assert headers.pop("date") != MONDAY
    assert headers == {"etag": '"1"', "content-type": "video/mp4", "expires": TUESDAY}
    assert isinstance(await failure(origin), UncacheableError)  # Nobody asked for a 304.
    web.objects["a"] = Reply(status=304, headers={"Cache-Control": "no-store"})
    assert isinstance(await failure(origin, copy=copy), UncacheableError)
    web.objects["a"] = in_turn(Reply(status=304, headers={"ETag": '"2"'}), b"two")
    assert (await fetched(origin, "a", copy=copy))[0] == b"two"


async def test_headers_reach_the_origin_and_no_other_host_error_or_record(web, tmp_path):
    lines = ["X-Token: Bearer hunter2hunter2", "origin:https://site.test", "Cookie: a=1", "cookie: b=2"]
    echo = {"X-Seen": "token=hunter2hunter2", "Access-Control-Allow-Origin": "https://site.test"}
    adapter = open_adapter(f"dir://{tmp_path}", web.url, origin_headers=lines)
    await adapter.open()
    with Origin({"a": b"x"}) as other:
        web.objects.update(a=Reply(b"x", headers=echo), b=Reply(status=307, headers={"Location": "/a"}))
        web.objects["away"] = Reply(status=302, headers={"Location": f"{other.url}/a?t=hunter2hunter2"})
        stored = await adapter.load(Load("b"))
        with pytest.raises(AdapterError, match="redirects outside") as caught:
            await adapter.load(Load("away"))
    await adapter.close()
    assert not other.requests
    sent = {(seen.headers["x-token"], seen.headers["cookie"]) for seen in web.requests}
    assert sent == {("Bearer hunter2hunter2", "a=1; b=2")}
    assert stored.headers["access-control-allow-origin"] == "https://site.test"
    assert "hunter2" not in f"{caught.value} {stored} {os.getxattr(stored.path, 'user.duecache')}"


@pytest.mark.parametrize(
    ("adapter", "origin", "header", "message"),
    [
        ("dir:///c", "http://o.invalid", "Bearer hunter2", "number 1 is not of the form"),
        ("dir:///c", "http://o.invalid", "Bearer hunter2: x", "number 1 is not of the form"),
        ("dir:///c", "http://o.invalid", "A: hunter2\r\nB: 1", "line break"),
        ("dir:///c", "http://o.invalid", "Range: bytes=0-1", "duecache sets it"),
        ("dir:///c", "http://me:hunter2@o.invalid", "authorization: hunter2", "both"),
        ("dir:///c", "file:///srv", "A: hunter2", "only for an http"),
        ("memory://", None, "A: hunter2", "need an origin"),
        ("varnish://v.invalid", "http://o.invalid", "A: hunter2", "in its VCL"),
    ],
)
async def test_a_wrong_header_is_refused_without_quoting_it(adapter, origin, header, message):
    with pytest.raises(UsageError, match=message) as caught:
        open_adapter(adapter, origin, origin_headers=[header])
    assert "hunter2" not in str(caught.value)


async def test_interim_answers_closed_connections_and_bodies_without_a_length():
    answers = [
        b"HTTP/1.1 103 Early Hints\r\nLink: </b>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\none",
        b"",  # The idle connection is closed just as it is used again.
        b"HTTP/1.0 200 OK\r\n\r\ntwo",
        b"SSH-2.0\r\n\r\n",
    ]
    connections = []

    async def answer(reader, writer):
        connections.append(writer)
        while await reader.readuntil(b"\r\n\r\n"):
            writer.write(text := answers.pop(0))
            if b"Content-Length" not in text:
                return writer.close()
        return None

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        origin = open_origin(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        for wanted in (b"one", b"two"):
            async with origin.fetch(Load("a")) as body:
                assert [chunk async for chunk in body.chunks] == [wanted]
        assert "valid HTTP" in str(await failure(origin))
    assert len(connections) == 3


async def test_a_body_that_was_left_unread_never_reaches_the_next_load(web):
    web.objects.update(small=b"s" * 10, large=bytes(5_000_000), medium=bytes(200_000), a=b"a")
    origin = open_origin(web.url, {"host": "media.test", "user-agent": "ours"})
    for key in ("small", "medium", "large"):
        async with origin.fetch(Load(key)):
            await asyncio.sleep(0.02)
        async with origin.fetch(Load("a")) as body:
            assert [chunk async for chunk in body.chunks] == [b"a"]
    await origin.close()
    assert {(seen.headers["host"], seen.headers["user-agent"]) for seen in web.requests} == {
        ("media.test", "ours")
    }


async def test_failures_have_their_codes(web, tmp_path):
    web.objects.update(locked=Reply(status=401), broken=Reply(status=500), odd=Reply(status=204))
    codes = {"none": "not_found", "../up": "forbidden"}
    assert {key: (await failure(open_origin(tmp_path.as_uri()), key)).code for key in codes} == codes
    codes |= {"locked": "forbidden", "broken": "origin", "odd": "uncacheable"}
    assert {key: (await failure(open_origin(web.url), key)).code for key in codes} == codes
    web.stop()
    for url in (web.url, (tmp_path / "unmounted").as_uri()):
        assert (await failure(open_origin(url))).code == "origin"


async def test_an_origin_of_ones_own_is_held_to_the_capacity_and_blamed_for_its_faults(tmp_path):
    class Repeating:
        @asynccontextmanager
        async def fetch(self, load):
            async def chunks():
                for _ in range(3):
                    yield load.key.encode()
                if load.key == "bad":
                    raise OSError("the tape tore")

            yield Body({"content-type": "text/plain"}, chunks())

    async def reserve(total):
        if total > 10:
            raise AdapterError("no room")

    async with opened(f"dir://{tmp_path}", Repeating()) as adapter:
        assert (await adapter.load(Load("ab", reserve=reserve))).size == 6
        with pytest.raises(AdapterError, match="no room"):
            await adapter.load(Load("long", reserve=reserve))
        with pytest.raises(AdapterError, match="the tape tore") as caught:
            await adapter.load(Load("bad"))
    assert caught.value.code == "origin"
    with pytest.raises(UsageError, match="fetch method"):
        open_adapter(f"dir://{tmp_path}", Repeating)
