"""Hits per CPU second, of nginx alone and of a steered nginx with duecache: `python bench/video_hits.py`.

Plain nginx writes no log at all. The two take turns, so that other work on the machine touches both alike.
Exits with 1 below 0.6 of plain nginx's rate. Needs Linux and the development install.
"""

import argparse
import asyncio
import sys
import time
from pathlib import Path
from random import Random

from video_viewers import connect

from video import PROXY_CACHE

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.nginx import Nginx, open_folder
from support.origin import Origin
from support.servers import free_port
from support.steering import steered

TARGET = 0.6
ROUNDS = 3
CONNECTIONS = 16


def cpu_seconds(pid):
    """Of a process, its threads and its children."""
    total = 0.0
    for thread in Path(f"/proc/{pid}/task").iterdir():
        total += int((thread / "schedstat").read_text().split()[0]) / 1e9
        total += sum(map(cpu_seconds, (thread / "children").read_text().split()))
    return total


async def ask(port, paths, seconds):
    """Ask for the paths in turn until they or the seconds run out. Returns how many were answered."""
    end, paths = time.monotonic() + seconds, iter(paths)

    async def viewer():
        connection, answered = await connect(port), 0
        while time.monotonic() < end and (path := next(paths, None)):
            await connection.get(path)
            answered += 1
            if answered % 900 == 0:  # nginx ends a connection after 1,000.
                connection.close()
                connection = await connect(port)
        connection.close()
        return answered

    return sum(await asyncio.gather(*(viewer() for _ in range(CONNECTIONS))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=1000, help="of falling popularity")
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=10, help=f"of each of {ROUNDS} rounds")
    options = parser.parse_args()
    paths = [f"/title{n // 50}/{n % 50}.m4s" for n in range(options.segments)]
    popular = Random(1).choices(paths, [rank**-0.9 for rank in range(1, len(paths) + 1)], k=1_000_000)
    body, capacity, port = bytes(options.size), 2 * options.size * options.segments, free_port()
    with (
        Origin(lambda _: body) as origin,
        open_folder() as folder,
        Nginx(
            PROXY_CACHE.format(folder=folder, capacity=capacity, origin=origin.port, port=port), port
        ) as plain,
        steered(origin.url, capacity=capacity) as pair,
    ):
        sides = {port: [plain.process], pair.port: [pair.nginx.process, pair.duecache.process]}
        hits, spent = dict.fromkeys(sides, 0), {process: 0.0 for side in sides.values() for process in side}
        for side in sides:
            asyncio.run(ask(side, paths, 600))
        for side, processes in list(sides.items()) * ROUNDS:
            before = [cpu_seconds(process.pid) for process in processes]
            hits[side] += asyncio.run(ask(side, popular, options.seconds))
            for process, then in zip(processes, before, strict=True):
                spent[process] += cpu_seconds(process.pid) - then
        if len(origin.requests) != 2 * len(paths):
            raise RuntimeError("not every request was a hit")
    alone, theirs, ours = (spent[process] / hits[side] for side in sides for process in sides[side])
    ratio = alone / (theirs + ours)
    print(f"{hits[pair.port] / ROUNDS / options.seconds:,.0f} hits a second were asked for")
    print(f"nginx alone: {alone * 1e6:.0f} µs a hit")
    print(f"steered: {theirs * 1e6:.0f} µs in nginx, {ours * 1e6:.0f} µs in duecache")
    print(f"hits per CPU second: {ratio:.2f} of plain nginx's")
    sys.exit(ratio < TARGET)


if __name__ == "__main__":
    main()
