import asyncio
import random
import time

import anyio
import pytest

from duecache.adapters import MemoryAdapter
from duecache.stream import (
    Adapter,
    AnswerError,
    FencedError,
    Pipeline,
    RequestError,
    Settings,
    Stored,
    UsageError,
)

pytestmark = pytest.mark.asyncio


class Gated(Adapter):
    """Loads wait for `gate`."""

    def __init__(self):
        self.gate, self.entered = anyio.Event(), anyio.Event()
        self.loads, self.closed = [], False

    async def load(self, load):
        self.loads.append(load.key)
        self.entered.set()
        await self.gate.wait()
        await load.reserve(40)
        return Stored(load.key, size=40, path=f"/cache/{load.key}")

    async def evict(self, key):
        pass

    async def close(self):
        self.closed = True


async def test_a_hundred_requests_share_one_load_and_are_answered_only_after_it():
    adapter = Gated()
    async with Pipeline(Settings("100B"), adapter) as pipeline:
        calls = [asyncio.create_task(pipeline.request("a")) for _ in range(100)]
        await adapter.entered.wait()
        await anyio.wait_all_tasks_blocked()
        assert not any(call.done() for call in calls)
        adapter.gate.set()
        assert {answer.path for answer in await asyncio.gather(*calls)} == {"/cache/a"}
    assert adapter.loads == ["a"] and adapter.closed


async def test_a_load_waits_for_room_until_the_hold_is_released():
    adapter = Gated()
    adapter.gate.set()
    async with Pipeline(Settings("50B", hold=600), adapter) as pipeline:
        first = await pipeline.request("a")
        second = asyncio.create_task(pipeline.request("b"))
        await anyio.sleep(0.05)
        assert not second.done()
        await pipeline.release(first)
        assert (await second).served


async def test_neither_a_hit_nor_an_urgent_miss_waits_for_a_tick():
    async with Pipeline(Settings(2, tick=3600), MemoryAdapter()) as pipeline:
        with anyio.fail_after(30):
            assert (await pipeline.request("a")).served and (await pipeline.request("a", within=9999)).served


async def test_an_object_with_only_load_and_evict_is_an_adapter_and_its_faults_are_contained():
    class Buggy:
        async def load(self, load):
            if load.key == "bug":
                raise KeyError("oops")
            if load.key == "bytes":
                raise OSError("caf\udce9")
            if load.key == "hang":
                await anyio.sleep_forever()

        async def evict(self, key):
            pass

    async with Pipeline(Settings(2, timeout=0.1), Buggy()) as pipeline:
        with pytest.raises(AnswerError, match="KeyError: 'oops'"):
            await pipeline.request("bug")
        with pytest.raises(AnswerError, match=r"timed out after 0\.1 s"):
            await pipeline.request("hang")
        with pytest.raises(AnswerError, match=r"caf\\udce9"):
            await pipeline.request("bytes")
        with pytest.raises(RequestError, match="weight"):
            await pipeline.request("a", weight=-1)
        assert (await pipeline.request("fine")).served
    with pytest.raises(UsageError, match="load and evict"):
        Pipeline(Settings(2), MemoryAdapter)


async def test_a_stop_serves_those_who_wait_without_waiting_for_their_deadlines():
    async with Pipeline(Settings(2, wait="always"), MemoryAdapter()) as pipeline:
        call = asyncio.create_task(pipeline.request("a", within=3600))
        await anyio.wait_all_tasks_blocked()
    assert (await call).served
    with pytest.raises(AnswerError, match="not running"):
        await pipeline.request("a")


async def test_a_stop_gives_errors_once_the_drain_is_over():
    async with Pipeline(Settings(2, drain=0.05), Gated()) as pipeline:
        calls = [asyncio.create_task(call) for call in (pipeline.request("a"), pipeline.pin("b"))]
        await anyio.wait_all_tasks_blocked()
    for call in calls:
        with pytest.raises(AnswerError, match="stopping"):
            await call


async def test_an_exception_in_the_block_comes_out_as_itself_and_answers_whoever_waits():
    adapter = Gated()
    with pytest.raises(ZeroDivisionError):
        async with Pipeline(Settings(2), adapter) as pipeline:
            call = asyncio.create_task(pipeline.request("a"))
            await adapter.entered.wait()
            raise ZeroDivisionError
    with pytest.raises(AnswerError):
        await call
    assert adapter.closed


async def test_a_fenced_owner_stops():
    class Fenced(MemoryAdapter):
        async def load(self, load):
            raise FencedError("a newer owner")

    with pytest.raises(FencedError):
        async with Pipeline(Settings(2), Fenced(), fence=3) as pipeline:
            pipeline.sender("test").take({"key": "a"})
            await anyio.sleep_forever()


async def test_a_stalled_adapter_slows_the_sender_and_nothing_is_dropped():
    adapter, sent = Gated(), 0

    async def flood(sender):
        nonlocal sent
        for sent in range(1, 2001):
            sender.take({"key": f"k{sent}", "within": 3600})
            await pipeline.keep_pace()

    async with Pipeline(Settings(100, max_windows=200, hold=0, drain=60), adapter) as pipeline:
        flooding = asyncio.create_task(flood(pipeline.sender("flood")))
        await anyio.wait_all_tasks_blocked()
        assert sent <= 401
        adapter.gate.set()
        await flooding
    assert pipeline.stats.summary.served == 2000


async def test_a_clock_that_steps_moves_no_deadline(monkeypatch):
    real = time.time
    async with Pipeline(Settings(5, policy="lru-wait", wait="always"), MemoryAdapter()) as pipeline:
        patient = asyncio.create_task(pipeline.request("patient", within=600))
        await anyio.wait_all_tasks_blocked()
        for step in (86400, -86400):
            monkeypatch.setattr(time, "time", lambda step=step: real() + step)
            with anyio.fail_after(30):
                assert (await pipeline.request(f"k{step}", deadline=time.time() + 0.2)).served
        assert not patient.done()
    assert not (await patient).late


async def test_the_plan_is_followed_exactly_by_the_memory_adapter():
    keys = [f"k{n * n % 37}" for n in range(500)]
    async with Pipeline(Settings(5, policy="lru"), MemoryAdapter()) as pipeline:
        for key in keys:
            await pipeline.request(key)
    assert pipeline.stats.summary.load_cost == pipeline.stats.lru_cost > 100
    assert pipeline.stats.forced_evictions == 0


@pytest.mark.parametrize(
    "bad",
    [
        {"tick": 0},
        {"hold": -1},
        {"headroom": 1},
        {"ttl": float("nan")},
        {"weight_by": "age"},
        {"wait": "never"},
        {"min_free": "lots"},
        {"negative_ttl": -1},
        {"batch": 0},
    ],
)
async def test_bad_settings_are_named(bad):
    with pytest.raises(UsageError, match=next(iter(bad)).replace("_", "-")):
        Settings(1, **bad)


@pytest.mark.parametrize("seed", range(20))
async def test_records_taken_together_fare_as_if_taken_singly(seed):
    rng = random.Random(seed)
    kinds = [{}] * 8 + [{"id": None}, {"weight": -1}, {"size": 99}, {"op": "invalidate"}, {"op": "unpin"}]
    records = [{"key": rng.choice("abcdef"), "size": 3, "id": n} | rng.choice(kinds) for n in range(60)]

    async def outcome(batches):
        answers, log = [], []
        settings = Settings("12B", policy="lru")
        async with Pipeline(settings, MemoryAdapter(), log=log.append) as pipeline:
            sender = pipeline.sender("test", answers.append)
            for batch in batches:
                sender.take_all(batch)
        assert not sender.pending
        served = sorted(line["id"] for line in log if line["op"] == "serve")
        return sorted(answers, key=repr), served, pipeline.stats.summary.rejected

    together = await outcome([records])
    assert together == await outcome([record] for record in records)
    errors = [answer for answer in together[0] if answer["op"] == "error"]
    assert errors
    assert all(error["reason"].startswith(f"record {error['id'] + 1}: ") for error in errors)
