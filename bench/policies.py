"""What each policy costs on some traces, and how fast the controller runs it.

    python bench/policies.py web.jsonl 409,2048 video.jsonl 2GiB
    python bench/policies.py oltp.jsonl 4903 --show speed
    python bench/policies.py oltp.jsonl 4903 --show source,memory --release OLD/bin/python

cost    Each policy's loads and total cost.
speed   Requests a second through Controller.submit, beside other caches that get or insert the same keys.
same    Whether the compiled and the uncompiled decisions give the same commands. Exits with 1 if not.
source  The uncompiled speed, beside that of the release that another Python has installed.
memory  Bytes for each key held, in a cache of a million, beside that release.

Times are CPU times, with the trace already in memory. The contestants take turns, and the median over the
rounds is printed. The other caches come with the `bench` extra, and are left out if they are missing.
"""

import argparse
import gc
import pickle
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median
from time import process_time

from cachetools import LRUCache

from duecache.stream import Controller, DuecacheError
from duecache.stream.engine.moments import agreed
from duecache.stream.logs.trace import Trace
from duecache.stream.model import COMPILED, Capacity
from duecache.stream.policies import POLICIES

FIELDS = ("key", "time", "weight", "size", "penalty", "series", "index")


def show(*cells):
    print(f"{cells[0]!s:<34}" + "".join(f"{cell!s:>14}" for cell in cells[1:]), flush=True)


def replay(requests, capacity, policy):
    controller = Controller(capacity, policy=policy)
    for request in requests:
        controller.submit(request)
    controller.finish()
    return controller


def cost(requests, capacity, args):
    show("", "loads", "cost", "/ lru", "/ gdsf-wait")
    policies = args.policy or POLICIES
    summaries = {name: replay(requests, capacity, name).summary for name in {*policies, "lru", "gdsf-wait"}}
    for name in policies:
        total, baselines = summaries[name].total_cost, (summaries["lru"], summaries["gdsf-wait"])
        shares = [f"{total / other.total_cost:.3f}" if other.total_cost else "-" for other in baselines]
        show(name, f"{summaries[name].loads:,}", f"{total:,.0f}", *shares)


def get_or_insert(new_cache, items):
    cache = new_cache()
    for key, size in items:
        if cache.get(key) is None:
            cache[key] = size
    return cache


def peers(requests, capacity):
    """Functions that each run the trace through another cache, by name."""
    limit, items = capacity.limit, [(request.key, request.size) for request in requests]
    lru = partial(LRUCache, limit, getsizeof=int if capacity.in_bytes else None)
    found = {"cachetools LRU": partial(get_or_insert, lru, items)}
    with suppress(ImportError):
        import theine

        def with_theine():
            cache = theine.Cache(limit)
            for key, size in items:
                if not cache.get(key)[1]:
                    cache.set(key, size)
            cache.close()

        if not capacity.in_bytes:
            found["theine"] = with_theine
    with suppress(ImportError):
        import cachebox

        if not capacity.in_bytes:
            found["cachebox LRU"] = partial(get_or_insert, partial(cachebox.LRUCache, limit), items)
    with suppress(ImportError):
        import libcachesim

        numbers = {}
        theirs = [
            libcachesim.Request(
                obj_id=numbers.setdefault(key, len(numbers) + 1), obj_size=size if capacity.in_bytes else 1
            )
            for key, size in items
        ]

        def with_libcachesim():
            cache = libcachesim.GDSF(limit, hashpower=16)
            for request in theirs:
                cache.get(request)
            return cache

        found["libCacheSim GDSF"] = with_libcachesim
    return found


def speed(requests, capacity, args):
    runs = peers(requests, capacity)
    for policy in args.policy or ("lru", "gdsf-wait", "fast", "guarded"):
        runs[policy if COMPILED else f"{policy}, uncompiled"] = partial(replay, requests, capacity, policy)
    gc.freeze()  # Or the collector's walks over the trace would be charged to the caches.

    def seconds(run):
        gc.collect()
        began = process_time()
        _cache = run()  # It is freed only after the clock is read.
        return process_time() - began

    show("", "requests/s", "/ cachetools")
    yardstick = runs["cachetools LRU"]
    for name, run in runs.items():
        times, before = [], seconds(yardstick)
        for _ in range(args.rounds):
            own, after = seconds(run), seconds(yardstick)
            times.append((own, (before + after) / 2 / own))
            before = after
        own, ratio = map(median, zip(*times, strict=True))
        show(name, f"{len(requests) / own:,.0f}", f"{ratio:.2f}")
    gc.unfreeze()


def one_run(task, capacity, policy, given, *, python=sys.executable, uncompiled=False):
    job = pickle.dumps((task, uncompiled, str(capacity), policy, given))
    return pickle.loads(subprocess.check_output([python, Path(__file__).with_name("one_run.py")], input=job))


def as_fields(requests):
    return [
        {
            **{name: getattr(request, name) for name in FIELDS},
            "id": number,
            "deadline": None if request.deadline == float("inf") else request.deadline,
            "delay": request.delay and list(zip(request.delay.times, request.delay.costs, strict=True))[1:],
        }
        for number, request in enumerate(requests)
    ]


def same(requests, capacity, args):
    if not COMPILED:
        sys.exit("there is nothing compiled to compare with: run `make build`")
    for policy in args.policy or ("guarded", "paper"):
        digest = partial(one_run, "digest", capacity, policy, as_fields(requests))
        if digest() != digest(uncompiled=True):
            sys.exit(f"{policy} gives other commands when it is compiled")
        show(policy, "the same")


def source(requests, capacity, args):
    show("requests/s", "uncompiled", "release", "ratio")
    for policy in args.policy or ("fast", "guarded"):
        run = partial(one_run, "seconds", capacity, policy, as_fields(requests))
        times = [(run(uncompiled=True), run(python=args.release)) for _ in range(args.rounds)]
        rates = [f"{len(requests) / median(each):,.0f}" for each in zip(*times, strict=True)]
        show(policy, *rates, f"{median(theirs / ours for ours, theirs in times):.2f}")


def memory(args):
    show(f"bytes a key, at {args.keys:,}", "now", "release", "ratio")
    for policy in args.policy or ("guarded",):
        run = partial(one_run, "memory", args.keys, policy, args.keys)
        sizes = zip(("just full", "after as many again"), run(), run(python=args.release), strict=True)
        for when, ours, theirs in sizes:
            show(f"{policy}, {when}", f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    names = partial(str.split, sep=",")
    parser.add_argument("runs", nargs="*", metavar="FILE CAPACITY[,CAPACITY...]")
    parser.add_argument(
        "--show", type=names, default=["cost"], help="some of the tables above; default: cost"
    )
    parser.add_argument("--policy", type=names, help=f"some of {','.join(POLICIES)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--release", metavar="PYTHON", help="for source and memory")
    parser.add_argument("--keys", type=int, default=1_000_000, help="for memory")
    args = parser.parse_args()
    by_trace = {"cost": cost, "speed": speed, "same": same, "source": source}
    if not set(args.show) <= {*by_trace, "memory"}:
        parser.error(f"--show takes some of {','.join(by_trace)},memory")
    if len(args.runs) % 2 or args.rounds < 1 or not (args.runs or args.show == ["memory"]):
        parser.error("give a file, a capacity after each file, and at least one round")
    if {"source", "memory"} & set(args.show) and not args.release:
        parser.error("source and memory need --release")
    for path, capacities in zip(args.runs[::2], args.runs[1::2], strict=True):
        requests = list(agreed(Trace(path)))
        for capacity in map(Capacity.parse, capacities.split(",")):
            print(f"\n{Path(path).stem} at {capacity}")
            for name in args.show:
                if name in by_trace:
                    by_trace[name](requests, capacity, args)
    if "memory" in args.show:
        memory(args)


if __name__ == "__main__":
    try:
        main()
    except DuecacheError as error:
        sys.exit(str(error))
