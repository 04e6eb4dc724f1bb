"""How close the offline methods and the policies come to the optimum, and to the bound.

python bench/offline.py tiny [TRACES]                          against the exact optimum
python bench/offline.py trace FILE CAPACITY [FIRST_REQUESTS]   approx against the bound, with CPU times
python bench/offline.py log LINES [COMPARE_FLAG...]            compare's time and memory on an access log
"""

import resource
import subprocess
import sys
from collections import defaultdict
from itertools import islice
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from time import gmtime, monotonic, process_time, strftime

import numpy as np

from duecache.offline import approximate_schedule, lower_bound, optimal_schedule
from duecache.stream.engine.controller import Controller
from duecache.stream.logs.trace import Trace
from duecache.stream.model import Capacity
from duecache.stream.policies import POLICIES

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.offline import KINDS, tiny_trace


def tiny(traces: int = 200) -> None:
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
    bound = lower_bound(requests, capacity, seconds=3600)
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


def log(lines: int, flags: list[str]) -> None:
    """A made-up day: Zipf(0.9) over half as many objects as lines, with log-normal sizes."""
    rng, objects = np.random.default_rng(1), lines // 2
    popularity = np.arange(1, objects + 1) ** -0.9
    keys = rng.choice(objects, lines, p=popularity / popularity.sum())
    sizes = rng.lognormal(10, 1.3, objects).astype(int)[keys]
    stamps = [strftime("%d/%b/%Y:%H:%M:%S", gmtime(1772323200 + second)) for second in range(86400)]
    with TemporaryDirectory() as folder:
        path = Path(folder, "access.log")
        with path.open("w") as file:
            for line, (key, size) in enumerate(zip(keys, sizes, strict=True)):
                stamp = stamps[line * 86400 // lines]
                file.write(f'192.0.2.1 - - [{stamp} +0000] "GET /images/{key}.jpg HTTP/1.1" 200 {size}\n')
        command = [sys.executable, "-m", "duecache.cli", "compare", str(path), "--capacity", "1GB"]
        began = monotonic()
        subprocess.run([*command, "--weight-by", "size", "--default-within", "2", *flags], check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{monotonic() - began:.0f} s, {used.ru_utime + used.ru_stime:.0f} s of CPU, "
        f"{used.ru_maxrss / 1024:,.0f} MiB in the largest process"
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["tiny", *count]:
            tiny(*map(int, count))
        case ["trace", path, capacity, *first]:
            trace(path, Capacity.parse(capacity), *map(int, first))
        case ["log", lines, *flags]:
            log(int(lines), flags)
        case _:
            sys.exit(__doc__)
