"""`cached` and `Cache` beside other Python caches, on traces of keys.

    python bench/values.py web07.keys.xz 2048 orm-busy.keys.xz 1659
    python bench/values.py web.jsonl 2048 --only misses,hit

A trace is any file that `duecache replay` reads, and only its keys are used. The parts are:

misses   how often the function is called
batches  calls to the origin on a fake clock, with 1,000 requests a second that can wait 5, 50 or 500 ms
live     the same in real time against SQLite, for --live-requests from the middle of the trace
time     the time spent loading, when one key in ten takes 20 times as long
hit      the CPU time of a hit, with the work that it leaves for later
memory   the memory in use after some distinct keys, and after ten times as many
"""

import argparse
import asyncio
import functools
import gc
import random
import sqlite3
import sys
import tempfile
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from unittest import mock

import async_lru
import cachebox
import cachetools
import theine
from aiodataloader import DataLoader

from duecache import Cache, DuecacheError, cached
from duecache.stream.logs.trace import Trace
from duecache.values.store import Store

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import fake_loop

RATE = 1000
WINDOWS, SHARES = (0.005, 0.05, 0.5), (10, 45, 45)
BATCH = 100
CHEAP, DEAR = 25e-6, 500e-6


def with_theine(capacity):
    """theine's plain cache, which is quicker than its decorator."""

    def decorate(function):
        cache = theine.Cache(capacity)

        def wrapper(key):
            value, found = cache.get(key)
            if not found:
                cache.set(key, value := function(key))
            return value

        wrapper.cache = cache
        return wrapper

    return decorate


DECORATORS = {
    "lru_cache": functools.lru_cache,
    "theine": with_theine,
    "cachebox LFU": lambda capacity: cachebox.cached(cachebox.LFUCache(capacity)),
    "duecache": cached,
}


def show(label, text):
    print(f"  {label:<34}{text}", flush=True)


def loaded(decorator, keys):
    """The keys for which a function is really called."""
    calls = []
    function = decorator(lambda key: calls.append(key))
    for key in keys:
        function(key)
    return calls


def misses(keys, capacity, _):
    counts = {name: len(loaded(make(capacity), keys)) for name, make in DECORATORS.items()}
    for name, count in counts.items():
        shares = f"{count / counts['lru_cache']:.3f} of lru_cache, {count / counts['theine']:.3f} of theine"
        show(name, f"{count:>7,} misses: {shares}")


class LruBatcher:
    """cachetools in front of aiodataloader, whose batch goes `window` after its first key, or at once."""

    def __init__(self, capacity, load_many, window):
        self.values, self.pending = cachetools.LRUCache(capacity), {}
        self.load_many, self.window, self.gathering = load_many, window, []
        self.loader = DataLoader(self.fetch, max_batch_size=BATCH, cache_map=self.pending)

    async def fetch(self, keys):
        found = await self.load_many(keys)
        for key in keys:
            self.values[key] = found[key]
            self.loader.clear(key)
        return [found[key] for key in keys]

    def set(self, key, value):
        self.values[key] = value

    async def get(self, key, within):
        if key in self.values:
            return self.values[key]
        if self.window and key not in self.pending:
            if not self.gathering:
                self.gathering = [asyncio.Event()]
                asyncio.get_running_loop().call_later(self.window, lambda: self.gathering.pop().set())
            await self.gathering[0].wait()
        return await self.loader.load(key)


async def drive(make, earlier, keys, origin):
    """Ask for the keys at RATE. Returns the origin's calls, the keys fetched, and the share on time."""
    loop, rng = asyncio.get_running_loop(), random.Random(1)
    calls, on_time = [], []

    async def load_many(wanted):
        calls.append(len(wanted))
        return await origin(wanted)

    async def ask(key, within):
        asked = loop.time()
        if await cache.get(key, within=within) != f"row {key}":
            raise AssertionError(f"a wrong value for {key}")
        on_time.append(loop.time() - asked <= within + 1e-9)

    cache = make(load_many)
    for key in earlier:
        cache.set(key, f"row {key}")
    gc.collect()
    began = loop.time()
    async with asyncio.TaskGroup() as group:
        for number, key in enumerate(keys):
            await asyncio.sleep(began + number / RATE - loop.time())
            group.create_task(ask(key, rng.choices(WINDOWS, SHARES)[0]))
    return len(calls), sum(calls), sum(on_time) / len(keys)


def compare_batchers(run, earlier, keys, capacity, origin, windows):
    makers = {
        f"LRU, window of {w * 1000:g} ms": functools.partial(LruBatcher, capacity, window=w) for w in windows
    }
    makers["duecache"] = lambda load_many: Cache(capacity, load_many=load_many, batch=BATCH)
    base = None
    for name, make in makers.items():
        calls, fetched, on_time = run(drive(make, earlier, keys, origin))
        base = base or (calls, fetched)
        counts = f"{calls:>7,} calls ({calls / base[0]:.3f}), {fetched:>7,} keys ({fetched / base[1]:.3f})"
        show(name, f"{counts}, {on_time:.2%} on time")


def batches(keys, capacity, _):
    async def origin(wanted):
        return {key: f"row {key}" for key in wanted}

    compare_batchers(fake_loop.run, [], keys, capacity, origin, [0.005])


def live(keys, capacity, args):
    """The caches start warm, with the keys that come earlier in the trace."""
    middle = len(keys) // 2
    earlier, keys = keys[:middle], keys[middle : middle + args.live_requests]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as thread:
        db = sqlite3.connect(Path(folder) / "rows.db", check_same_thread=False)
        with db:
            db.execute("CREATE TABLE rows (key TEXT PRIMARY KEY, value TEXT)")
            db.executemany("INSERT INTO rows VALUES (?, ?)", ((key, f"row {key}") for key in set(keys)))

        def select(wanted):
            marks = ",".join("?" * len(wanted))
            return dict(db.execute(f"SELECT key, value FROM rows WHERE key IN ({marks})", wanted))

        def origin(wanted):
            return asyncio.get_running_loop().run_in_executor(thread, select, wanted)

        compare_batchers(asyncio.run, earlier, keys, capacity, origin, [0.005, 0])
        db.close()


def loading_time(keys, capacity, _):
    """Our loads really take their time, as it is measured. Every cache is charged the nominal times."""
    rng = random.Random(1)
    takes = {key: DEAR if rng.random() < 0.1 else CHEAP for key in dict.fromkeys(keys)}

    def timed(function):
        def slowly(key):
            end = time.perf_counter() + takes[key]
            while time.perf_counter() < end:
                pass
            return function(key)

        return cached(capacity, weight_of="time")(slowly)

    decorators = {name: make(capacity) for name, make in DECORATORS.items()}
    decorators['duecache, weight_of="time"'] = timed
    seconds = {name: sum(map(takes.get, loaded(one, keys))) for name, one in decorators.items()}
    for name, spent in seconds.items():
        show(name, f"{spent:7.2f} s: {spent / seconds['lru_cache']:.3f} of lru_cache")


def hit(keys, capacity, args):
    """The trace's requests for its commonest keys, of which there are half as many as fit."""
    common = {key for key, _ in Counter(keys).most_common(capacity // 2 or 1)}
    keys = [key for key in keys if key in common][:50_000]

    def calling(function):
        return lambda: deque(map(function, keys), 0)

    def awaiting(function):
        async def each():
            for key in keys:
                await function(key)

        return lambda: runner.run(each())

    async def echo(key):
        return key

    peer = with_theine(capacity)(str)
    calling(peer)()
    undecided = cached(capacity)(lambda key: key)
    with asyncio.Runner() as runner:
        runs = {
            "theine, get": calling(peer.cache.get),
            "theine, Memoize": calling(theine.Memoize(capacity, None)(lambda key: key)),
            "lru_cache": calling(functools.lru_cache(capacity)(str)),
            "async-lru": awaiting(async_lru.alru_cache(capacity)(echo)),
            "duecache, cached": calling(cached(capacity)(lambda key: key)),
            "duecache, cached coroutine": awaiting(cached(capacity)(echo)),
            "duecache, Cache.get": awaiting(Cache(capacity, load=echo).get),
            "cached, without the controller": without_controller(calling(undecided)),
        }
        calling(undecided)()
        times = {name: [] for name in runs}
        for _ in range(args.rounds + 1):  # The first round fills the caches.
            for name, run in runs.items():
                began = time.process_time()
                run()
                times[name].append((time.process_time() - began) / len(keys))
    for name, each in times.items():
        ratio = median(ours / theirs for ours, theirs in zip(each[1:], times["theine, get"][1:], strict=True))
        show(name, f"{median(each[1:]) * 1e6:7.2f} us: {ratio:.2f} of theine's get")


def without_controller(run):
    """The cache's own share of a hit: its buffer is emptied, and the policy is told nothing."""

    def patched():
        with mock.patch.object(Store, "_touch", lambda store, names: None):
            run()

    return patched


def memory(_, capacity, __):
    function, sizes = cached(capacity)(lambda key: [key]), []
    first = max(10 * capacity, 6000)  # more than the policy remembers
    gc.collect()
    before = sys.getallocatedblocks()
    for keys in (range(first), range(first, 10 * first)):
        deque(map(function, keys), 0)
        gc.collect()
        sizes.append(sys.getallocatedblocks() - before)
        show(f"{keys.stop:,} distinct keys", f"{sizes[-1]:>7,} blocks allocated: {sizes[-1] / sizes[0]:.2f}")


PARTS = {
    "misses": misses,
    "batches": batches,
    "live": live,
    "time": loading_time,
    "hit": hit,
    "memory": memory,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="+", metavar="FILE CAPACITY")
    parser.add_argument("--only", default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument("--live-requests", type=int, default=8000, help="default: %(default)s")
    parser.add_argument("--rounds", type=int, default=3, help="of the hits; default: %(default)s")
    args = parser.parse_args()
    if len(args.runs) % 2 or not all(text.isdigit() for text in args.runs[1::2]) or args.rounds < 1:
        parser.error("give a number of values after each file, and at least one round")
    if not set(args.only.split(",")) <= set(PARTS):
        parser.error(f"--only takes some of {','.join(PARTS)}")
    for path, capacity in zip(args.runs[::2], args.runs[1::2], strict=True):
        keys = [request.key for request in Trace(path)]
        gc.freeze()  # Or the collector's walks over the trace would be charged to the caches.
        for part in args.only.split(","):
            print(f"{Path(path).name} at {capacity}: {part}")
            PARTS[part](keys, int(capacity), args)


if __name__ == "__main__":
    try:
        main()
    except DuecacheError as error:
        sys.exit(str(error))
