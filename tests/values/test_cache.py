import asyncio
import gc
import random
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from duecache import Cache, UsageError

from support.fake_loop import run


class Origin:
    """Doubles each key, and notes when it was asked for which."""

    def __init__(self, takes=0.0):
        self.takes, self.calls, self.times = takes, [], []

    async def many(self, keys):
        self.calls.append(keys)
        self.times.append(asyncio.get_running_loop().time())
        await asyncio.sleep(self.takes)
        return {key: key * 2 for key in keys if key != "absent"}

    async def one(self, key):
        return (await self.many([key]))[key]


class Value:
    pass


async def together(*gets):
    return await asyncio.gather(*gets, return_exceptions=True)


def test_the_earliest_miss_takes_the_others_along_earliest_first():
    origin = Origin()
    cache = Cache(100, load_many=origin.many, batch=3)

    async def main():
        slow = asyncio.ensure_future(together(*(cache.get(n, within=n) for n in (50, 20, 40, 30))))
        await asyncio.sleep(1)
        assert await cache.get(1, within=0.005) == 2
        assert await slow == [100, 40, 80, 60]

    run(main())
    assert origin.calls == [[1, 20, 30], [40, 50]]
    assert 1 < origin.times[0] <= 1.005 and 10 < origin.times[1] <= 40


def test_misses_that_cannot_wait_are_still_fetched_together():
    origin = Origin()
    cache = Cache(2, load_many=origin.many, batch=4)
    assert run(cache.get_many([3, 1, 3, *range(4, 11)])) == {n: 2 * n for n in (3, 1, *range(4, 11))}
    assert [len(keys) for keys in origin.calls] == [4, 4, 1] and origin.times == [0, 0, 0]
    assert cache.stats.values == 2


def test_a_more_urgent_caller_brings_the_load_forward():
    origin = Origin()
    cache = Cache(9, load_many=origin.many, within=60)
    assert run(together(cache.get(1), cache.get(1, within=0.01))) == [2, 2]
    assert origin.calls == [[1]] and origin.times[0] <= 0.01


def test_loads_start_early_enough_for_a_slow_origin():
    origin = Origin(takes=0.06)
    cache = Cache(9, load_many=origin.many, within=0.1)

    async def main():
        for key in range(40):
            await cache.get(key)

    run(main())
    assert cache.stats.late == 1  # Only the first, of which nothing was known.
    assert origin.times[-1] - origin.times[-2] > 0.07  # It still waits for company.


@pytest.mark.parametrize(("slow_calls", "least_wait"), [(1, 0.8), (30, 0.09)])
def test_neither_a_stall_nor_an_overloaded_origin_ends_the_batching(slow_calls, least_wait):
    origin = Origin()
    cache = Cache(9, load_many=origin.many, within=1)

    async def main():
        for key, takes in enumerate([0.01] * 20 + [5] * slow_calls):
            origin.takes = takes
            await cache.get(key)
        asked = asyncio.get_running_loop().time()
        await cache.get("next")
        return origin.times[-1] - asked

    assert run(main()) > least_wait


def test_a_key_that_is_left_out_fails_alone_and_is_not_cached():
    origin = Origin()
    cache = Cache(9, load_many=origin.many)
    value, error = run(together(cache.get("a"), cache.get("absent")))
    assert value == "aa" and type(error) is KeyError and error.args == ("absent",)
    with pytest.raises(KeyError):
        run(cache.get_many(["a", "absent"]))
    assert origin.calls == [["a", "absent"], ["absent"]]


@pytest.mark.parametrize("error", [OSError("down"), TimeoutError(), asyncio.CancelledError()])
def test_the_loaders_exception_reaches_each_caller_and_evicts_nothing(error):
    calls = []

    async def load(key):
        calls.append(key)
        raise error

    cache = Cache(1, load=load)
    cache.set("kept", None)
    *errors, kept = run(together(cache.get(1), cache.get(1), cache.get("kept")))
    assert [type(one) for one in errors] == [type(error)] * 2 and calls == [1] and kept is None
    assert run(cache.get("kept")) is None and cache.stats.failures == 1


def test_plain_loaders_and_none_at_all():
    assert run(Cache(9, load=str).get(1)) == "1"
    assert run(Cache(9, load_many=dict.fromkeys).get_many("ab")) == {"a": None, "b": None}
    with pytest.raises(KeyError):
        run(Cache(9).get(1))


def test_a_load_that_everyone_gave_up_on_does_not_hold_up_the_next():
    origin = Origin(takes=1e9)
    cache = Cache(9, load=origin.one)

    async def main():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(cache.get(1), 1)
        origin.takes = 0
        return await asyncio.wait_for(cache.get(1), 1)

    assert run(main()) == 2


def test_a_loader_may_ask_for_a_key_of_its_own_batch():
    async def paths(keys):
        return {n: (await cache.get(n // 2) if n else "") + f"/{n}" for n in keys}

    cache = Cache(99, load_many=paths, within=0.01)
    assert run(cache.get_many([4, 2, 9, 0])) == {4: "/0/1/2/4", 2: "/0/1/2", 9: "/0/1/2/4/9", 0: "/0"}


def test_values_expire_and_are_freed_without_being_asked_for(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    cache = Cache(9, load=lambda key: Value(), ttl=10)
    first, other = weakref.ref(run(cache.get(1))), weakref.ref(run(cache.get(2)))
    now[0] = 105
    cache.set(0, "set")
    now[0] = 109.9
    assert run(cache.get(1)) is first()
    now[0] = 110
    assert run(cache.get(1)) is not first()
    assert first() is other() is None and cache.stats.expirations == 2
    cache.set(0, "again")
    now[0] = 119
    assert run(cache.get(0)) == "again"


@pytest.mark.parametrize("within", [0, 0.01])
def test_evicted_keys_and_values_are_freed_at_once(within):
    cache, alive = Cache(5, load=lambda key: Value(), within=within), weakref.WeakSet()

    async def main():
        for _ in range(50):
            alive.update([key := Value(), await cache.get(key)])

    gc.disable()
    try:
        run(main())
        assert len(alive) == 10
        cache.clear()
        assert len(alive) == 0
    finally:
        gc.enable()


@pytest.mark.parametrize("within", [0, 0.01])
def test_a_value_too_large_to_keep_is_still_returned(within):
    cache = Cache("1kB", load=bytes, size_of=lambda _, value: len(value), within=within)
    run(cache.get_many([100, 200]))
    assert run(cache.get(1001)) == bytes(1001)
    assert (cache.stats.values, cache.stats.bytes) == (2, 300)
    cache.set(100, bytes(2000))
    assert (cache.stats.values, cache.stats.bytes) == (1, 200)


@pytest.mark.parametrize("weight_of", ["time", lambda key, _: 50 if key < 10 else 1])
def test_what_is_dear_to_load_stays(weight_of):
    dear = []

    async def load(key):
        dear.extend([key] if key < 10 else [])
        await asyncio.sleep(0.05 if key < 10 else 0.001)

    async def main():
        for number in range(2000):
            await cache.get(number % 100)

    cache = Cache(20, load=load, weight_of=weight_of, seed=0)
    run(main())
    assert len(dear) < 30  # of 200


def test_a_cache_outlives_a_loop_that_was_closed_in_mid_load():
    origin = Origin(takes=60)
    cache = Cache(9, load_many=origin.many)
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    left = [loop.create_task(cache.get(1))]
    loop.run_until_complete(asyncio.sleep(0.01))
    left.append(loop.create_task(cache.get(2, within=60)))
    loop.run_until_complete(asyncio.sleep(0))
    loop.close()
    origin.takes = 0
    assert asyncio.run(cache.get_many([1, 2, 3])) == {1: 2, 2: 4, 3: 6}
    assert run(cache.get(4, within=5)) == 8 and origin.times[-1] > 1  # This loop's clock starts at 0.


def test_a_caller_takes_over_when_another_threads_loop_shuts_down():
    started, joined = threading.Event(), threading.Event()

    async def load(key):
        if not started.is_set():
            started.set()
            await asyncio.sleep(60)
        return key

    async def first():
        task = asyncio.create_task(cache.get(1))
        await asyncio.to_thread(joined.wait)
        return task.done()

    async def second():
        asyncio.get_running_loop().call_soon(joined.set)
        return await cache.get(1)

    cache = Cache(9, load=load)
    with ThreadPoolExecutor() as pool:
        answered = pool.submit(asyncio.run, first())
        started.wait()
        assert asyncio.run(second()) == 1 and not answered.result()


def test_loops_in_several_threads_share_a_cache():
    cache = Cache(20, load_many=Origin(takes=0.001).many, within=0.004, batch=7)

    async def main(step):
        for start in range(20):
            keys = [(start + n * step) % 50 for n in range(10)]
            assert await cache.get_many(keys) == {key: key * 2 for key in keys}
            cache.invalidate(start)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda step: asyncio.run(main(step)), (1, 3, 7, 9)))
    assert cache.stats.pending == 0 and cache.stats.values <= 20


@pytest.mark.parametrize("capacity", [1, 3, "9B"])
@pytest.mark.parametrize("seed", range(3))
def test_bursts_on_a_busy_loop(capacity, seed):
    """Timers are late, so a hit or a miss may itself set off the loads that evict its key."""
    rng, origin = random.Random(seed), Origin(takes=0.001)
    sizes = {"size_of": lambda key, _: key} if capacity == "9B" else {}
    cache = Cache(capacity, load_many=origin.many, batch=3, seed=seed, **sizes)

    async def get(key):
        asyncio.get_running_loop().stall(rng.choice([0, 0, 0.02]))
        assert await cache.get(key, within=rng.choice([0, 0.01, 1])) == 2 * key

    async def main():
        for _ in range(60):
            await asyncio.gather(*(get(rng.randrange(8)) for _ in range(10)))

    run(main())
    assert cache.stats.pending == 0 and cache.stats.values > 0


def test_a_finalizer_may_use_the_cache():
    class Parent:
        def __del__(self):
            cache.invalidate("child")
            cache.set("note", 1)

    cache = Cache(3)
    for number in range(100):
        cache.set(number, Parent())
    cache.set("child", 1)
    cache.set("parent", Parent())
    cache.invalidate("parent")
    assert run(together(cache.get("note"), cache.get("child")))[0] == 1 and cache.stats.values <= 3
    cache.clear()


@pytest.mark.parametrize("fate", ["loaded", "absent", "cancelled"])
def test_memory_is_flat_over_ten_times_as_many_keys(fate):
    cache = Cache(50, load_many=lambda keys: {key: [key] for key in keys if fate == "loaded"}, within=1)

    async def blocks_after(starts):
        for start in starts:
            gets = asyncio.ensure_future(together(cache.get_many(range(start, start + 100))))
            await asyncio.wait([gets], timeout=0.1 if fate == "cancelled" else 2)
            gets.cancel()
        await asyncio.sleep(2)
        gc.collect()
        return sys.getallocatedblocks()

    async def main():
        return [await blocks_after(range(a, b, 100)) for a, b in ((0, 0), (0, 5000), (5000, 50_000))]

    before, first, second = run(main())
    assert second - before < 1.3 * (first - before)


@pytest.mark.parametrize(
    ("capacity", "keywords", "message"),
    [
        (0, {}, "capacity must be at least 1"),
        (None, {}, "capacity must be a number"),
        ("1MB", {}, "needs size_of"),
        (9, {"size_of": len}, "needs a capacity in bytes"),
        (9, {"weight_of": "size"}, "weight_of must be"),
        (9, {"ttl": "60"}, "ttl must be"),
        (9, {"within": float("nan")}, "within must be"),
        (9, {"batch": 0}, "batch must be"),
        (9, {"load": {}}, "load must be a function"),
        (9, {"load": str, "load_many": str}, "not both"),
    ],
)
def test_bad_settings(capacity, keywords, message):
    with pytest.raises(UsageError, match=message):
        Cache(capacity, **keywords)


def test_bad_input_loses_nothing_else():
    cache = Cache("9B", load_many=lambda keys: keys if 0 in keys else {1: -1, 2: 2}, size_of=lambda _, n: n)
    cache.set("kept", 1)
    bad, good = run(together(cache.get(1), cache.get(2)))
    assert "the result of size_of must be" in str(bad) and good == 2
    with pytest.raises(UsageError, match="load_many must return a mapping"):
        run(cache.get(0))
    with pytest.raises(UsageError, match="within must be"):
        run(cache.get(2, within=-1))
    for misuse in (cache.invalidate, lambda key: cache.set(key, 1), lambda key: run(cache.get(key))):
        with pytest.raises(TypeError, match="unhashable"):
            misuse([])
    assert run(cache.get_many(["kept", 2])) == {"kept": 1, 2: 2}
