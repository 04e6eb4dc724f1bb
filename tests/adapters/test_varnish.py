import asyncio
import threading

import pytest

from duecache.stream.model import UsageError
from duecache.stream.pipeline.adapter import AdapterError, Load, UncacheableError

from support.backends import opened, varnish_server
from support.origin import Origin, Reply
from support.servers import wait_until

pytestmark = pytest.mark.asyncio


@pytest.fixture(scope="module")
def web():
    with Origin() as origin:
        yield origin


@pytest.fixture(scope="module")
def varnish(web):
    with varnish_server(web.port) as server:
        yield server


async def test_viewers_hit_what_is_loaded_and_admit_nothing(varnish, web):
    web.objects["a"] = Reply(b"bytes", headers={"Cache-Control": "max-age=0", "Vary": "Accept-Encoding"})
    async with opened(varnish.url) as adapter:
        assert [varnish.ask("/a").hit for _ in range(2)] == [False, False]
        assert (await adapter.load(Load("a"))).size == 5
        assert await adapter.verify("a")
        for response in (varnish.ask("/a"), varnish.ask("/a", Accept_Encoding="gzip")):
            assert (response.hit, response.body) == (True, b"bytes")
            assert not any("duecache" in name.lower() for name in response.headers)
        await adapter.evict("a")
        assert not varnish.ask("/a").hit
    assert web.count("a") == 4


@pytest.mark.parametrize("vary", [{}, {"Vary": "Accept-Encoding, Origin"}], ids=["silent", "varies"])
async def test_each_site_gets_hits_with_the_cors_headers_that_the_origin_gives_it(varnish, web, vary):
    def reply(seen):
        site = seen.headers.get("origin")
        if site == "https://banned.test":
            return Reply(b"no", status=403)
        allowed = {"Access-Control-Allow-Origin": site, "Access-Control-Allow-Credentials": "true"}
        return Reply(b"segment", headers=vary | (allowed if site == "https://ours.test" else {}))

    keys = [f"cors{len(vary)}/{number}.ts" for number in range(3)]
    web.objects.update(dict.fromkeys(keys, reply))
    async with opened(varnish.url) as adapter:
        for key in keys:
            await adapter.load(Load(key))
            for site, allowed in [("https://ours.test", True), ("https://other.test", False), (None, False)]:
                response = varnish.ask(f"/{key}", **{"Origin": site} if site else {})
                assert (response.hit, response.body) == (True, b"segment")
                assert response.getheader("Access-Control-Allow-Origin") == (site if allowed else None)
                assert response.getheader("Access-Control-Allow-Credentials") == ("true" if allowed else None)
                assert response.getheader("Vary") == vary.get("Vary", "Origin")
                assert not any("duecache" in name.lower() for name in response.headers)
        assert [web.count(key) for key in keys] == [3, 1, 1]  # One question for each site, and the loads.
        part = varnish.ask(f"/{keys[0]}", Origin="https://ours.test", Range="bytes=1-2")
        assert (part.hit, part.status, part.body) == (True, 206, b"eg")
        forged = {"Duecache_Grant": "given", "Duecache_Allow": "*"}
        assert varnish.ask(f"/{keys[0]}", Origin="https://banned.test", **forged).status == 403


async def test_an_answer_for_every_site_needs_no_question_and_cmcd_is_no_part_of_a_name(varnish, web):
    web.objects["open"] = Reply(b"x", headers={"Access-Control-Allow-Origin": "*"})
    async with opened(varnish.url) as adapter:
        await adapter.load(Load("open"))
        await adapter.load(Load("v1", target="/open?v=1&w=2"))
        for query in ("CMCD=bl%3D500", "CMCD=su&v=1&w=2", "v=1&CMCD=su&w=2", "v=1&w=2&CMCD=su"):
            response = varnish.ask(f"/open?{query}", Origin="https://any.test")
            assert (response.hit, response.getheader("Access-Control-Allow-Origin")) == (True, "*")
        assert web.count("open") == 2
        assert not varnish.ask("/open?NOTCMCD=1").hit


async def test_the_host_and_the_origins_path_name_the_object(varnish, web):
    web.objects["media/b"] = b"b"
    async with opened(f"{varnish.url}?host=video.test", f"{web.url}/media") as adapter:
        await adapter.load(Load("any key", target="/b?v=1"))
        async with opened(varnish.url):  # Another site's start clears only its own objects.
            assert varnish.ask("/media/b?v=1", Host="video.test").hit
        assert not varnish.ask("/media/b?v=1").hit
        await adapter.evict("any key")
        assert not varnish.ask("/media/b?v=1", Host="video.test").hit


@pytest.mark.parametrize(
    ("reply", "kind", "retry"),
    [
        (Reply(b"x", headers={"Cache-Control": "private"}), UncacheableError, False),
        (Reply(b"x", headers={"Surrogate-Control": "no-store"}), UncacheableError, False),
        (Reply(b"x", headers={"CDN-Cache-Control": "private"}), UncacheableError, False),
        (Reply(b"x", headers={"Vary": "Origin, User-Agent"}), UncacheableError, False),
        (Reply(b"x", headers={"Vary": "*"}), UncacheableError, False),
        (Reply(b"x", headers={"Set-Cookie": "a=b"}), UncacheableError, False),
        (Reply(status=302, headers={"Location": "/a"}), UncacheableError, False),
        (Reply(status=500), AdapterError, True),
        (Reply(bytes(100_000), cut=True), AdapterError, True),
    ],
)
async def test_a_failed_load_keeps_nothing_and_blocks_nothing(varnish, web, reply, kind, retry):
    web.objects["c"] = reply
    async with opened(varnish.url) as adapter:
        with pytest.raises(kind) as failure:
            await adapter.load(Load("c"))
        assert failure.value.retry == retry
        web.objects["c"] = Reply(b"mended", chunked=True)
        assert not varnish.ask("/c").hit
        assert (await adapter.load(Load("c"))).size == 6
        assert varnish.ask("/c").hit


async def test_a_fetch_that_outlives_its_load_is_purged_when_it_ends(varnish, web):
    web.objects["slow"] = Reply(bytes(1000), gate=(gate := threading.Event()))
    async with opened(varnish.url) as adapter:
        loading = asyncio.create_task(adapter.load(Load("slow")))
        await asyncio.to_thread(wait_until, lambda: web.count("slow"), "the fetch")
        loading.cancel()
        await asyncio.wait([loading])
        gate.set()
        await adapter.evict("slow")
        assert not varnish.ask("/slow").hit


async def test_commands_through_a_proxy_are_refused(varnish, web):
    web.objects["d"] = b"d"
    async with opened(varnish.url) as adapter:
        await adapter.load(Load("d"))
        command = {"Duecache_Op": "evict", "Duecache_Scope": "0", "X_Forwarded_For": "192.0.2.1"}
        assert varnish.ask("/d", "HEAD", **command).status == 403
        assert await adapter.verify("d")


async def test_a_stock_varnish_and_a_fence_are_refused(varnish, web):
    with pytest.raises(UsageError, match="failover"):
        await opened(varnish.url, fence=1).__aenter__()
    stock = 'vcl 4.1; backend default { .host = "127.0.0.1"; .port = "8080"; }'
    with varnish_server(web.port, stock) as other, pytest.raises(UsageError, match=r"deploy/varnish\.vcl"):
        await opened(other.url).__aenter__()
