"""How close the offline methods and the policies come to the optimum, and to the bound.

python bench/offline.py tiny [TRACES]                          against the exact optimum
python bench/offline.py trace FILE CAPACITY [FIRST_REQUESTS]   approx against the bound, with CPU times
"""

import sys
from collections import defaultdict
from itertools import islice
from pathlib import Path
from statistics import fmean
from time import process_time

from duecache.offline import approximate_schedule, lower_bound, optimal_schedule
from duecache.stream.engine.controller import Controller
from duecache.stream.model import Capacity
from duecache.stream.policies import POLICIES
from duecache.stream.sources.files import Trace

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.offline import KINDS, tiny_trace


def tiny(traces: int = 500) -> None:
    """Mean and worst cost over the optimum, on traces of 10 to 20 requests for 5 keys."""
    ratios: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for kind in KINDS:
        for seed in range(traces):
            requests, capacity = tiny_trace(kind, seed, most=20, keys=5)
            best = optimal_schedule(requests, capacity).summary.total_cost
            costs = {
                "bound": lower_bound(requests, capacity),
                "approx": approximate_schedule(requests, capacity).summary.total_cost,
            }
            for policy in POLICIES:
                controller = Controller(capacity, policy=policy)
                list(controller.run(requests))
                costs[policy] = controller.summary.total_cost
            for name, cost in costs.items():
                if cost > best if name == "bound" else cost < best - 1e-9:
                    sys.exit(f"{name} gives {cost} for {kind} trace {seed}, whose optimum is {best}")
                if best:
                    ratios[name][kind].append(cost / best)
    print("| |", " | ".join(KINDS), "|")
    for name, by_kind in ratios.items():
        worst = min if name == "bound" else max
        print(f"| `{name}` |", " | ".join(f"{fmean(r):.2f} / {worst(r):.2f}" for r in by_kind.values()), "|")


def trace(path: str, capacity: Capacity, first: int | None = None) -> None:
    requests = list(islice(Trace(path), first))
    began = process_time()
    bound = lower_bound(requests, capacity)
    cells = [
        Path(path).stem,
        f"{len(requests):,}",
        capacity,
        f"{bound:,.0f}",
        f"{process_time() - began:.1f} s",
    ]
    if not capacity.in_bytes:
        began = process_time()
        cost = approximate_schedule(requests, capacity).summary.total_cost
        cells += [f"{cost / bound:.3f}", f"{process_time() - began:.1f} s"]
    print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["tiny", *count]:
            tiny(*map(int, count))
        case ["trace", path, capacity, *first]:
            trace(path, Capacity.parse(capacity), *map(int, first))
        case _:
            sys.exit(__doc__)
