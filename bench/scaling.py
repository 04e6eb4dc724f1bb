"""How a policy's time and memory grow with the capacity, and with the length of a stream of new keys.

python bench/scaling.py [POLICY [KIND...]]     KIND is deadline, penalty or delay; all three unless given

Prints one row of a table for each kind of request. Exits with 1 if a ratio is over its limit.
"""

import sys
from collections.abc import Callable, Iterator
from itertools import accumulate, islice
from pathlib import Path
from random import Random
from time import process_time
from typing import Any

from duecache.stream.engine.controller import Controller
from duecache.stream.model import Request

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.chain import footprint

SMALL, LARGE = 100, 10_000  # capacities
LIMITS = {"capacity": 2, "time": 12, "memory": 1.3}
BATCH = 1000
SAMPLES = 10  # of memory, in each tenth of the long stream
KINDS: dict[str, Callable[[Random], dict[str, Any]]] = {
    "deadline": lambda rng: {"within": rng.choice([0, 0.05, 0.5])},
    "penalty": lambda rng: {"within": rng.choice([0, 0.05, 0.5]), "penalty": rng.choice([None, 0.5, 8])},
    "delay": lambda rng: {"delay": rng.choice([20, 200])},
}


def stream(kind: str, keys: int | None) -> Iterator[Request]:
    """1,000 requests a second, for that many keys of Zipf popularity, or else for ever new keys."""
    rng = Random(1)
    popularity = list(accumulate(rank**-0.9 for rank in range(1, (keys or 0) + 1)))
    for n in range(sys.maxsize):
        key = rng.choices(range(keys), cum_weights=popularity)[0] if keys else n
        yield Request(str(key), n / 1000, weight=4 ** (key % 3), **KINDS[kind](rng))


class Run:
    """A controller and its stream."""

    def __init__(self, policy: str, capacity: int, requests: Iterator[Request]) -> None:
        self.controller = Controller(capacity, policy=policy)
        self._requests = requests

    def seconds(self, count: int) -> float:
        """The CPU time that the next requests take, without that of making them."""
        spent = 0.0
        for _ in range(count // BATCH):
            batch = list(islice(self._requests, BATCH))
            began = process_time()
            for request in batch:
                self.controller.submit(request)
            spent += process_time() - began
        return spent


def by_capacity(policy: str, kind: str, count: int = 60_000) -> list[float]:
    """Microseconds a request at each capacity, once full. They take turns, so that noise hits both alike."""
    runs = [Run(policy, capacity, stream(kind, 10 * capacity)) for capacity in (SMALL, LARGE)]
    for run in runs:
        while run.controller.summary.evictions < run.controller.capacity.limit:
            run.seconds(BATCH)
    turns = [[run.seconds(5 * BATCH) for run in runs] for _ in range(count // (5 * BATCH))]
    return [sum(spent) / count * 1e6 for spent in zip(*turns, strict=True)]


def by_length(policy: str, kind: str, count: int = 20_000) -> tuple[float, float, int]:
    """One long stream over ten that are a tenth as long: ratios of time and of peak memory, and the peak."""
    long, long_time, short_time, sizes = Run(policy, SMALL, stream(kind, None)), 0.0, 0.0, []
    for _ in range(10):
        short_time += Run(policy, SMALL, stream(kind, None)).seconds(count) / 10
        for _ in range(SAMPLES):
            long_time += long.seconds(count // SAMPLES)
            sizes.append(footprint(long.controller))
    return long_time / short_time, max(sizes) / max(sizes[:SAMPLES]), max(sizes)


def main(policy: str = "paper", *kinds: str) -> None:
    if not set(kinds) <= set(KINDS):
        sys.exit(__doc__)
    print(f"| requests | µs at k = {SMALL} | µs at {LARGE:,} | ratio | 10 x stream: time | memory | peak |")
    print("|---" * 7 + "|")
    over = []
    for kind in kinds or KINDS:
        small, large = by_capacity(policy, kind)
        time, memory, peak = by_length(policy, kind)
        ratios = {"capacity": large / small, "time": time, "memory": memory}
        cells = [f"{small:.1f}", f"{large:.1f}", *(f"{ratio:.2f}" for ratio in ratios.values())]
        print(f"| {kind} | {' | '.join(cells)} | {peak / 1e6:.1f} MB |", flush=True)
        over += [
            f"{kind}: {name} ratio over {LIMITS[name]}" for name in ratios if ratios[name] > LIMITS[name]
        ]
    sys.exit("\n".join(over) or None)


if __name__ == "__main__":
    main(*sys.argv[1:])
