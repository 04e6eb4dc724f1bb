"""Who waits, for how long, and what hints do."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from duecache.adapters import open_adapter
from duecache.stream import Controller
from duecache.stream.address import Address
from duecache.stream.pipeline import scheduler
from duecache.stream.pipeline.pipeline import Pipeline
from duecache.stream.pipeline.settings import Settings
from duecache.stream.urls import BaseUrl
from duecache.video.gateway.options import Options
from duecache.video.gateway.server import serve_gateway

from support.origin import Origin, Reply
from support.servers import wait_until
from support.video import cmcd, connect, fetch, stack

HOUR = "dl=3600000"  # With the flags below, a viewer who is held by mistake is never answered.


@pytest.fixture(scope="module")
def patient():
    with (
        Origin(lambda key: key.encode()) as origin,
        stack(origin.url, "--max-wait", 1000, "--wait", "always") as cache,
    ):
        yield origin, cache


def test_a_hundred_viewers_of_a_cold_segment_cause_one_fetch(site):
    gate, body = threading.Event(), bytes(range(256)) * 400
    site.put("1.ts", Reply(body, gate=gate))
    viewers = [connect(site.cache.url) for _ in range(100)]
    for number, viewer in enumerate(viewers):
        viewer.request("GET", f"{site.folder}/1.ts?" + cmcd(f'dl=0,sid="{number}"'))
    site.cache.wait_for("waiting_requests", 100)
    gate.set()
    for viewer in viewers:
        assert viewer.getresponse().read() == body
        viewer.close()
    assert site.targets == ["1.ts"]


def test_a_miss_is_held_until_someone_cannot_wait_and_a_hit_never(patient):
    origin, cache = patient
    with ThreadPoolExecutor(2) as viewers:
        held = [
            viewers.submit(cache.get, f"/a/1.ts?{cmcd(HOUR)}"),
            viewers.submit(cache.get, "/a/1.ts", CMCD_Request="bl=(3600000)", CMCD_Session="v=2"),
        ]
        cache.wait_for("waiting_requests", 2)
        assert origin.count("a/1.ts") == 0
        assert cache.get("/a/1.ts").body == b"a/1.ts"
        assert [viewer.result().body for viewer in held] == [b"a/1.ts"] * 2
    assert cache.get(f"/a/1.ts?{cmcd(HOUR)}").source == "hit"
    assert origin.count("a/1.ts") == 1


@pytest.mark.parametrize(
    ("number", "payload"), list(enumerate([f"{HOUR},su", f"{HOUR},bs", "dl=9000", "dl=%zz", f"{HOUR},d=800"]))
)
def test_these_are_not_kept_waiting(patient, number, payload):
    assert patient[1].get(f"/b/{number}.ts?{cmcd(payload)}").source == "miss"


def test_a_hint_is_loaded_and_kept_through_a_flood_until_its_viewer_comes():
    with (
        Origin(lambda _: bytes(10_000)) as origin,
        stack(origin.url, "--policy", "lru", "--hold", 0, capacity="100kB") as cache,
    ):

        def flood(name):
            for number in range(30):
                assert cache.get(f"/{name}/{number}.ts").source == "miss"

        cache.get("/a/1.ts?" + cmcd('dl=60000,d=200,nor="..%2Fb%2F2.ts%3Fv%3D1",sid="me"'))
        cache.wait_for("loads_total", 2)
        assert origin.requests[-1].target == "/b/2.ts?v=1"
        flood("first")
        assert cache.get("/b/2.ts?v=1&" + cmcd('sid="me"')).source == "hit"
        assert cache.duecache.metric("gateway_hints_total", result="used") == 1
        flood("second")
        assert cache.get("/b/2.ts?v=1").source == "miss"


def test_hints_cannot_take_the_cache_from_viewers_and_lapse():
    with Origin(lambda _: bytes(10_000)) as origin, stack(origin.url, capacity="100kB") as cache:
        for number in range(20):
            assert cache.get("/a.ts", CMCD_Request=f'nor="{number}.ts"').status == 200
        wait_until(lambda: cache.duecache.metric("gateway_hints_total") == 20, "the hints to end")
        assert cache.duecache.metric("gateway_hints_total", result="unused") >= 2
        assert cache.duecache.metric("gateway_hints_total", result="dropped") >= 1


def test_without_prefetch_a_hint_loads_nothing():
    with Origin(lambda _: bytes(1000)) as origin, stack(origin.url, "--no-prefetch") as cache:
        cache.get("/1.ts", CMCD_Request='nor="2.ts"')
        wait_until(lambda: cache.duecache.metric("gateway_hints_total") == 1, "the hint to end")
        assert [seen.key for seen in origin.requests] == ["1.ts"]


def test_no_hint_leaves_the_origin_and_a_bad_one_harms_nobody(site):
    site.put("1.ts", b"one")
    site.put("good.ts", b"good")
    before = len(site.origin.requests)
    with Origin() as other:
        elsewhere = [f"{other.url}/x", other.url.removeprefix("http:") + "/x", "../../x", "%252e%252e/x"]
        for hint in [*elsewhere, "a.m3u8", "missing.ts", "good.ts"]:
            assert site.get("1.ts", CMCD_Request=f'nor=("{hint}")').body == b"one"
        wait_until(lambda: {"good.ts", "missing.ts"} <= set(site.targets), "the last hints")
        assert other.requests == []
    assert sorted(site.targets) == ["1.ts", "good.ts", "missing.ts"]
    assert len(site.origin.requests) == before + 3


@pytest.mark.parametrize("fate", ["invalidated", "deleted"])
def test_a_kept_copy_that_goes_is_loaded_again_at_once(fate):
    with Origin({"1.ts": b"one", "2.ts": b"old"}) as origin, stack(origin.url) as cache:
        cache.get("/1.ts", CMCD_Request='bl=60000,nor="2.ts"')
        cache.wait_for("pinned_objects", 1)
        origin.objects["2.ts"] = b"new"
        if fate == "invalidated":
            assert cache.duecache.ask("2.ts", op="invalidate")["op"] == "ok"
        else:
            for file in cache.cache.glob("[0-9a-f]*"):
                file.unlink()
        assert cache.get("/2.ts").body == b"new"
        assert cache.duecache.metric("gateway_hints_total", result="used") == 1
        assert cache.duecache.metric("pinned_objects") == 0


@pytest.mark.asyncio
@pytest.mark.parametrize("hinting", [False, True])
async def test_the_policy_hears_of_each_step_once(tmp_path, monkeypatch, hinting):
    heard = []

    class Listening(Controller):
        def submit(self, request):
            heard.append(request.index)
            return super().submit(request)

    monkeypatch.setattr(scheduler, "Controller", Listening)
    with Origin(lambda _: b"bytes") as origin:
        async with (
            Pipeline(Settings("1MB"), open_adapter(f"dir://{tmp_path}", origin.url)) as pipeline,
            serve_gateway(pipeline, Address("127.0.0.1"), BaseUrl(origin.url), Options()) as address,
        ):
            for index in range(5):
                query = cmcd(f'bl=9000,nor="{index + 1}.ts"') if hinting and index < 4 else ""
                answer = await asyncio.to_thread(fetch, f"http://{address.host_port}", f"/{index}.ts?{query}")
                assert answer.body == b"bytes"
    assert (heard, len(origin.requests)) == ([0, 1, 2, 3, 4], 5)
