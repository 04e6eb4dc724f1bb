"""What the running pipeline makes of an adapter's optional abilities."""

import asyncio
import logging
from itertools import pairwise

import anyio
import pytest

from duecache.adapters import MemoryAdapter
from duecache.stream import Adapter, AdapterError, AnswerError, Pipeline, Request, Settings, Stored
from duecache.stream.pipeline import pipeline as pipeline_module
from duecache.stream.pipeline.adapter import NoSpaceError
from duecache.stream.pipeline.timings import Timings

pytestmark = pytest.mark.asyncio


class Disk(Adapter):
    def __init__(self, keys=(), size=10):
        self.files, self.size, self.loads = dict.fromkeys(keys, size), size, []

    async def load(self, load):
        self.loads.append(load.key)
        await load.reserve(self.size)
        self.files[load.key] = self.size
        return Stored(load.key, size=self.size, headers={"etag": "1"})

    async def evict(self, key):
        self.files.pop(key, None)


async def until(condition):
    with anyio.fail_after(30):
        while not condition():
            await anyio.sleep(0.005)


async def codes(pipeline, keys, **fields):
    answers = await asyncio.gather(*(pipeline.request(key, **fields) for key in keys), return_exceptions=True)
    return [getattr(answer, "code", None) for answer in answers]


async def test_the_timeout_is_for_silence():
    class Trickling(Disk):
        async def load(self, load):
            for received in range(1, 15):
                await anyio.sleep(0.05)
                load.progress(received)
            if load.key == "stalls":
                await anyio.sleep_forever()

    async with Pipeline(Settings(5, timeout=0.5), Trickling()) as pipeline:
        assert await codes(pipeline, ["steady", "stalls"]) == [None, "origin"]


async def test_a_straggler_is_cancelled_and_started_over(monkeypatch):
    class Straggling(Disk):
        async def load(self, load):
            stored = await super().load(load) if self.loads.count(load.key) or load.key == "quick" else None
            self.loads.append(load.key)
            return stored or await anyio.sleep_forever()

    monkeypatch.setattr(Timings, "straggles", lambda *_: True)
    async with Pipeline(Settings(5), Straggling()) as pipeline:
        await pipeline.request("quick")
        assert (await pipeline.request("slow", within=0.3)).served
    assert (pipeline.stats.restarts, pipeline.stats.adapter_errors["load"]) == (1, 0)


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (None, [None, None, None]),
        (
            {"a": Stored("a"), "b": AdapterError("no", retry=False, status=403)},
            [None, "forbidden", "not_found"],
        ),
        ([None, AdapterError("no", retry=False, status=410), Stored("c")], [None, "not_found", None]),
        ([None], ["back_end"] * 3),
    ],
)
async def test_load_many_gets_the_waiting_keys_in_one_call(result, expected):
    class Batching:
        calls = ()

        async def load_many(self, loads):
            self.calls += ([load.key for load in loads],)
            return result

        async def evict(self, key):
            pass

    async with Pipeline(Settings(10), adapter := Batching()) as pipeline:
        patient = asyncio.create_task(codes(pipeline, "bc", within=3600))
        await anyio.wait_all_tasks_blocked()
        assert await codes(pipeline, "a") + await patient == expected
    assert adapter.calls == (["a", "b", "c"],)


async def test_one_key_that_is_too_large_does_not_fail_its_batch():
    class Batching(Disk):
        async def load_many(self, loads):
            for load in loads:
                await load.reserve(999 if load.key == "b" else 10)

    async with Pipeline(Settings("100B"), Batching()) as pipeline:
        patient = asyncio.create_task(codes(pipeline, "bc", within=3600))
        await anyio.wait_all_tasks_blocked()
        assert await codes(pipeline, "a") + await patient == [None, "too_large", None]


@pytest.mark.parametrize("can_tell", [False, True])
async def test_a_full_disk_is_relieved_by_evictions(can_tell):
    class Small(Disk):
        async def load(self, load):
            if len(self.files) >= 5:
                raise NoSpaceError("no space left")
            return await super().load(load)

        async def free_space(self):
            return 10 * (5 - len(self.files)) if can_tell else None

    async with Pipeline(Settings("1kB", hold=0, min_free="20B"), adapter := Small()) as pipeline:
        for key in "abcdefghij":
            await pipeline.request(key)
    assert "j" in adapter.files and (len(adapter.files) == 3) == can_tell


async def test_a_rescan_of_many_keys_is_made_in_short_steps():
    class Listing(Disk):
        async def resident(self):
            for key in list(self.files):
                self.listed += 1
                yield Stored(key, size=self.size)

    adapter = Listing(f"old{n}" for n in range(3000))
    adapter.listed = 0
    async with Pipeline(Settings(9000, rescan=0.05), adapter) as pipeline:
        adapter.files, stats = {f"new{n}": 10 for n in range(3000)}, pipeline.counters
        done = [adapter.listed]
        while stats.appeared < 3000:
            await asyncio.sleep(0)
            done.append(adapter.listed + stats.vanished + stats.appeared)
    assert stats.vanished == 3000 and stats.resident_objects == 3000
    assert max(after - before for before, after in pairwise(done)) <= 2 * pipeline_module._KEYS_AT_A_TIME


async def test_a_copy_that_the_back_end_fetched_by_itself_stays_only_if_it_is_worth_its_room():
    adapter = Disk()
    async with Pipeline(Settings("100B", policy="fast", hold=0), adapter) as pipeline:
        for key, size, penalty in [
            ("kept", 60, 100),
            ("cheap", 60, 0),
            ("huge", 500, 100),
            ("kept", 70, 100),
        ]:
            adapter.files[key] = size
            pipeline.found_nowait(Stored(key, size=size), Request(key, penalty=penalty))
        await until(lambda: len(adapter.files) == 1)
        stats = pipeline.stats
        assert (adapter.files, adapter.loads) == ({"kept": 70}, [])
        assert (stats.summary.loads, stats.hits, stats.resident_bytes) == (1, 1, 70)
        pipeline.lost_nowait("kept")
        await until(lambda: not pipeline.holds("kept"))
        assert (stats.vanished, stats.resident_bytes) == (1, 0)


async def test_a_source_can_expire_one_copy_and_limit_the_size_of_its_load():
    class Revalidating(Disk):
        async def revalidate(self, load):
            return Stored(load.key, size=load.copy.size, headers=load.copy.headers, unchanged=True)

    async with Pipeline(Settings("100B"), adapter := Revalidating()) as pipeline:
        modest, ticket = (
            pipeline.request_nowait(Request(key), 0, largest=n) for key, n in [("m", 9), ("a", 10)]
        )
        await until(lambda: modest.op and ticket.op)
        for _ in range(2):  # The second time, it is no longer the key's copy.
            pipeline.expire_nowait(ticket.stored)
            await pipeline.request("a")
        assert (modest.error.code, adapter.loads, pipeline.stats.unchanged) == ("too_large", ["m", "a"], 1)


async def test_hits_bytes_failures_and_the_origins_pace_are_counted_and_observed():
    class Seen:
        def arrive(self, tickets):
            seen.extend((ticket.key, ticket.size) for ticket in tickets)

        def measure(self, key, size):
            seen.append(f"{key} has {size}")

    seen = []
    async with Pipeline(Settings("100B"), Disk()) as pipeline:
        pipeline.observe(Seen())
        for key in "aab":
            await pipeline.request(key)
        with pytest.raises(AnswerError):
            await pipeline.request("c", size=500)
    stats = pipeline.stats
    assert (stats.hits, stats.hit_bytes, stats.requested_bytes, stats.failures["too_large"]) == (1, 10, 30, 1)
    assert stats.origin_latency > 0 and stats.origin_throughput > 0
    assert seen == [("a", 1), "a has 10", ("a", 10), ("b", 1), "b has 10"]


async def test_the_seed_is_a_secret_unless_given_and_is_logged(caplog):
    settings = Settings(1)
    assert settings.seed != Settings(1).seed and Settings(1, seed=0).seed == 0
    with caplog.at_level(logging.INFO, "duecache"):
        async with Pipeline(settings, MemoryAdapter()):
            assert caplog.messages == [f"the policy's seed is {settings.seed}"]
