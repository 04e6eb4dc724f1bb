"""What each policy costs on some traces, and how fast the controller runs it, beside cachetools.

    python bench/policies.py web.jsonl 409,2048 video.jsonl 2GiB
    python bench/policies.py oltp.jsonl 4903 --policy fast,guarded --rounds 5

Times are CPU times, with the trace already in memory. cachetools.LRUCache does get-or-insert on the same
keys just before and after each run, and the median over the rounds is printed.
"""

import argparse
import gc
import sys
from pathlib import Path
from statistics import median
from time import process_time

from cachetools import LRUCache

from duecache.stream import Controller, DuecacheError
from duecache.stream.engine.moments import agreed
from duecache.stream.logs.trace import Trace
from duecache.stream.model import Capacity
from duecache.stream.policies import POLICIES

COLUMNS = "trace capacity policy loads cost /lru /gdsf-wait requests/s /cachetools"


def cachetools_seconds(items, capacity):
    cache = LRUCache(capacity.limit, getsizeof=int if capacity.in_bytes else None)
    began = process_time()
    for key, size in items:
        if cache.get(key) is None:
            cache[key] = size
    return process_time() - began


def replay(requests, capacity, policy):
    """The summary, and the seconds taken."""
    controller = Controller(capacity, policy=policy)
    gc.collect()
    began = process_time()
    for request in requests:
        controller.submit(request)
    controller.finish()
    return controller.summary, process_time() - began


def rows(path, capacities, policies, rounds):
    requests = list(agreed(Trace(path)))
    items = [(request.key, request.size) for request in requests]
    gc.freeze()  # Or the collector's walks over the trace would be charged to the policies.
    for capacity in capacities:
        baselines = [replay(requests, capacity, name)[0].total_cost for name in ("lru", "gdsf-wait")]
        for policy in policies:
            times, ratios = [], []
            for _ in range(rounds):
                before = cachetools_seconds(items, capacity)
                summary, seconds = replay(requests, capacity, policy)
                times.append(seconds)
                ratios.append((before + cachetools_seconds(items, capacity)) / 2 / seconds)
            cost = summary.total_cost
            shares = [f"{cost / baseline:.3f}" if baseline else "-" for baseline in baselines]
            speed = [f"{len(requests) / median(times):,.0f}", f"{median(ratios):.3f}"]
            yield [Path(path).stem, capacity, policy, f"{summary.loads:,}", f"{cost:,.0f}", *shares, *speed]
    gc.unfreeze()


def show(cells):
    print("{!s:<12} {!s:<12} {:<10}{:>9}{:>15}{:>7}{:>11}{:>11}{:>12}".format(*cells), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="+", metavar="FILE CAPACITY[,CAPACITY...]")
    parser.add_argument("--policy", default=",".join(POLICIES), help="default: %(default)s")
    parser.add_argument("--rounds", type=int, default=1)
    args = parser.parse_args()
    if len(args.runs) % 2 or args.rounds < 1:
        parser.error("give a capacity after each file, and at least one round")
    show(COLUMNS.split())
    for path, text in zip(args.runs[::2], args.runs[1::2], strict=True):
        capacities = [Capacity.parse(part) for part in text.split(",")]
        for row in rows(path, capacities, args.policy.split(","), args.rounds):
            show(row)


if __name__ == "__main__":
    try:
        main()
    except DuecacheError as error:
        sys.exit(str(error))
