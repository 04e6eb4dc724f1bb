"""The CPU time of `replay` and `compare`, over that of another installation of duecache.

python bench/replaying.py OTHER_DUECACHE FILE CAPACITY [ROUNDS]

Each is a whole process with its workers, from start to exit, and the best of ROUNDS (2) counts.
"""

import json
import resource
import subprocess
import sys

OURS = [sys.executable, "-m", "duecache.cli"]


def measure(command: list[str]) -> tuple[float, float]:
    """The CPU seconds, and the default policy's cost."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    result = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if "capacities" in result:
        result = next(each for each in result["capacities"][0]["policies"] if each["policy"] == "guarded")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, result["total_cost"]


def main(other: str, path: str, capacity: str, rounds: str = "2") -> None:
    print(f"{'':9}{'other':>9}{'this':>9}{'ratio':>8}{'other cost':>14}{'this cost':>14}")
    for name in ("replay", "compare"):
        words = [name, path, "--capacity", capacity, "--json"]
        runs = [(measure([other, *words]), measure([*OURS, *words])) for _ in range(int(rounds))]
        (theirs, their_cost), (ours, our_cost) = map(min, zip(*runs, strict=True))
        print(
            f"{name:9}{theirs:7.2f} s{ours:7.2f} s{ours / theirs:8.2f}{their_cost:14,.0f}{our_cost:14,.0f}",
            flush=True,
        )


if __name__ == "__main__":
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    main(*sys.argv[1:])
