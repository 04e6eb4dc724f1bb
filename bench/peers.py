"""Misses of duecache beside those of ten eviction policies of libCacheSim, on the same traces.

    python bench/peers.py web07.keys.xz 409,2048 cdn.csv.xz 5577084B

Only keys and sizes are used. Every request is due at once and every miss costs 1, so nothing is modelled,
and only eviction is compared. A key keeps its first size, and one larger than the cache always misses.
The output is a Markdown table. It needs the `bench` extra.
"""

import argparse
import sys
from pathlib import Path
from statistics import geometric_mean

import libcachesim

from duecache.stream import Controller, DuecacheError, Request
from duecache.stream.logs.trace import Trace
from duecache.stream.model import Capacity
from duecache.stream.policies import POLICIES

PEERS = ("LRU", "ARC", "LIRS", "S3FIFO", "Sieve", "WTinyLFU", "TwoQ", "LHD", "GDSF", "Cacheus")
IN_OBJECTS_ONLY = ("LIRS", "Cacheus")


def read(path):
    """The number and the size of each request's key."""
    known = {}
    return [known.setdefault(request.key, (len(known) + 1, request.size)) for request in Trace(path)]


def our_misses(keys, capacity, policy):
    controller, too_large = Controller(capacity, policy=policy), 0
    for time, (number, size) in enumerate(keys):
        if capacity.in_bytes and size > capacity.limit:
            too_large += 1
        else:
            controller.submit(Request(str(number), time, size=size))
    controller.finish()
    return controller.summary.loads + too_large


def peer_misses(keys, capacity):
    requests = [
        libcachesim.Request(obj_id=number, obj_size=size if capacity.in_bytes else 1, clock_time=time)
        for time, (number, size) in enumerate(keys)
    ]
    misses = {}
    for name in PEERS:
        if not (capacity.in_bytes and name in IN_OBJECTS_ONLY):
            cache = getattr(libcachesim, name)(capacity.limit, hashpower=16)
            misses[name] = len(requests) - sum(map(cache.get, requests))
    return misses


def show(*cells):
    print("|", " | ".join(f"{cell:,}" if isinstance(cell, int) else cell for cell in cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="+", metavar="FILE CAPACITY[,CAPACITY...]")
    parser.add_argument("--policy", default="guarded", choices=POLICIES, help="default: %(default)s")
    args = parser.parse_args()
    if len(args.runs) % 2:
        parser.error("give a capacity after each file")
    sizes = [[Capacity.parse(part) for part in text.split(",")] for text in args.runs[1::2]]
    show("trace", "capacity", *PEERS, f"`{args.policy}`", "/ best")
    print("|---|" + "--:|" * (len(PEERS) + 3))
    ratios = []
    for path, capacities in zip(args.runs[::2], sizes, strict=True):
        keys = read(path)
        if not keys:
            parser.error(f"{path} has no requests")
        for capacity in capacities:
            theirs, ours = peer_misses(keys, capacity), our_misses(keys, capacity, args.policy)
            ratios.append(ours / min(theirs.values()))
            room = f"{capacity.limit:,} B" if capacity.in_bytes else capacity.limit
            cells = [theirs.get(name, "") for name in PEERS]
            show(Path(path).name.split(".")[0], room, *cells, ours, f"{ratios[-1]:.3f}")
    mean, worst = geometric_mean(ratios), max(ratios)
    print(f"\nAgainst the best peer of each row: geometric mean {mean:.3f}, worst {worst:.3f}")


if __name__ == "__main__":
    try:
        main()
    except DuecacheError as error:
        sys.exit(str(error))
