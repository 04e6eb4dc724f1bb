"""Origin traffic with duecache and with nginx's own cache alone: `python bench/video.py [TRACE.jsonl]`.

The same closed-loop viewers go through each, faster than life and with smaller segments. Without a trace the
viewers are made up. nginx overshoots its max_size, so duecache is then given the room that nginx really used
on average. Exits with 1 if a case misses its target. Needs the development install: it borrows the tests'
servers.
"""

import argparse
import asyncio
import statistics
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path

from video_viewers import Audience, connect, made_up_viewings, read_viewings, segments

from duecache.stream.pipeline.settings import DEFAULT_HOLD
from duecache.video.gateway.options import Options

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.nginx import nginx, open_folder
from support.servers import free_port
from support.steering import replacing, steered
from support.video import stack

LATENCY = 0.1  # the origin's, in the title's seconds
CASES = {
    "nginx": "nginx `proxy_cache`",
    "steer": "steered",
    "read-ahead": "steered, `--read-ahead 1`",
    "duecache": "the gateway",
    "max-size": "the gateway, given only nginx's `max_size`",
    "peak": "the gateway, given nginx's peak",
    "hints": "the gateway, viewers send `nor`",
    "no-prefetch": "the same, `--no-prefetch`",
}
# The most origin bytes, as a share of nginx's, and the most requests that wait for the origin.
TARGETS = {"steer": (0.82, 1), "read-ahead": (0.86, 0.08), "duecache": (0.80, 1)}
MOST_DISK = 1.05  # of the capacity
# nginx looks at its cache's size every 10 s, which sped up would let it grow far beyond max_size. It looks at
# all zones together, so a second one whose entries last a second makes it look as often as it would in life.
PROXY_CACHE = """
proxy_cache_path {folder}/cache keys_zone=video:32m max_size={capacity} inactive=1d use_temp_path=off
    manager_files=10000;
proxy_cache_path {folder}/clock keys_zone=clock:1m inactive=1s;
upstream origin {{ server 127.0.0.1:{origin}; keepalive 64; }}
server {{
    listen 127.0.0.1:{port} backlog=4096;
    sendfile on;
    proxy_http_version 1.1;
    proxy_set_header Connection "";
    proxy_cache_key $uri;
    proxy_cache_valid 200 1d;
    location / {{ proxy_pass http://origin; proxy_cache video; proxy_cache_lock on; }}
    location /clock {{ proxy_pass http://origin; proxy_cache clock; }}
}}"""


class Origin:
    def __init__(self, sizes, latency):
        self.sent = 0
        self.busy_until = {}
        self._sizes, self._latency = sizes, latency
        self._usual = int(statistics.mean(sizes.values()))  # for what is hinted and never watched

    @asynccontextmanager
    async def serving(self):
        async with await asyncio.start_server(self._answer, "127.0.0.1", 0, backlog=4096) as server:
            yield server.sockets[0].getsockname()[1]

    async def _answer(self, reader, writer):
        with suppress(asyncio.IncompleteReadError, asyncio.CancelledError, ConnectionError):
            while True:
                path = (await reader.readuntil(b"\r\n\r\n")).split()[1].partition(b"?")[0].decode()
                size = 0 if path == "/clock" else self._sizes.get(path, self._usual)
                self.busy_until[path] = inf
                await asyncio.sleep(self._latency)
                self.busy_until[path] = asyncio.get_running_loop().time()
                self.sent += size
                head = b"HTTP/1.1 200 OK\r\nContent-Type: video/mp4\r\nContent-Length: %d\r\n\r\n" % size
                writer.write(head + bytes(size))
        writer.close()


@contextmanager
def cache(case, origin, capacity, options):
    """Yields its port and its folder."""
    if case == "nginx":
        with open_folder() as folder:
            port = free_port()
            with nginx(PROXY_CACHE.format(folder=folder, capacity=capacity, origin=origin, port=port), port):
                yield port, folder / "cache"
        return
    if case in ("steer", "read-ahead"):
        flags = ["--no-what-if", *["--read-ahead=1"] * (case == "read-ahead"), *options.flag]
        flat = replacing("levels=1:2", "")  # as nginx's own is here, and far quicker to measure
        with steered(f"http://127.0.0.1:{origin}", *flags, capacity=capacity, edit=flat) as pair:
            yield pair.port, pair.cache
        return
    times = {"--max-wait": Options.max_wait, "--min-buffer": Options.min_buffer, "--hold": DEFAULT_HOLD}
    flags = [f"{flag}={seconds / options.speed}" for flag, seconds in times.items()]
    flags += ["--no-prefetch"] * (case == "no-prefetch") + options.flag
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with stack(f"http://127.0.0.1:{origin}", *flags, nginx=True, capacity=f"{capacity}B", **quiet) as running:
        yield int(running.url.rpartition(":")[2]), running.cache


async def disk_used(folder):
    """In bytes, since whole blocks would count for far more among shrunk segments than among real ones."""
    command = ["find", folder, "-ignore_readdir_race", "-type", "f", "-printf", "%s\\n"]
    find = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
    return sum(map(int, (await find.communicate())[0].split()))


async def watch_disk(port, folder, samples, keep_clock, finished):
    while not finished.is_set():
        if keep_clock:
            connection = await connect(port)
            await connection.get("/clock")
            connection.close()
        samples.append(await disk_used(folder))
        await asyncio.sleep(0.7)


@dataclass
class Result:
    capacity: int
    origin_bytes: int
    waits: float
    stalls: int
    slow_start: float
    disk: list[int]


async def measure(case, viewings, sizes, capacity, options):
    origin, samples, finished = Origin(sizes, LATENCY / options.speed), [], asyncio.Event()
    async with origin.serving() as origin_port:
        with cache(case, origin_port, capacity, options) as (port, folder):
            hints = case in ("hints", "no-prefetch")
            audience = Audience(port, sizes, options.speed, hints, origin.busy_until, options.seconds)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(watch_disk(port, folder, samples, case == "nginx", finished))
                await audience.watch(viewings)
                finished.set()
    full = next((n for n, used in enumerate(samples) if used > 0.9 * capacity), 0)
    waits, slow_start = (
        audience.waits / audience.requests,
        statistics.quantiles(audience.start_ups, n=100)[98],
    )
    return Result(capacity, origin.sent, waits, audience.stalls, slow_start, samples[full:])


def run(*arguments):
    return asyncio.run(measure(*arguments))


def meets_target(case, ours, theirs):
    most_bytes, most_waits = TARGETS[case]
    return (
        ours.origin_bytes <= most_bytes * theirs.origin_bytes
        and ours.waits <= most_waits
        and ours.stalls <= theirs.stalls
        and max(ours.disk) <= MOST_DISK * ours.capacity
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", nargs="?", help="JSON Lines; segments last 3 s")
    parser.add_argument("--viewers", type=int, default=1500, help="made up, starting at 50 a minute")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--speed", type=float, default=5)
    parser.add_argument(
        "--seconds", type=float, default=inf, help="of the trace, after which all viewers stop"
    )
    parser.add_argument("--shrink", type=int, default=16, help="what sizes are divided by")
    parser.add_argument("--share", type=float, default=0.1, help="of the distinct bytes that the cache holds")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["nginx", "steer", "read-ahead"])
    parser.add_argument("--jobs", type=int, default=1, help="cases that run at the same time")
    parser.add_argument(
        "--disk", type=float, help="MB for duecache, which then need not wait for nginx's mean"
    )
    parser.add_argument("--flag", action="append", default=[], help="for duecache: --flag=--policy=lru")
    options = parser.parse_args()
    if options.trace:
        viewings = read_viewings(options.trace)
    else:
        viewings = made_up_viewings(options.viewers, options.viewers * 1.2, options.seed)
    sizes = {path: size // options.shrink for path, size in segments(viewings).items()}
    capacity = int(sum(sizes.values()) * options.share)
    print(f"{sum(len(viewing.sizes) for viewing in viewings):,} requests, a cache of {capacity / 1e6:.1f} MB")
    print(
        "| cache | origin MB | ratio | waits | stalls | start, p99 ms | disk MB, mean | peak | / capacity |"
    )
    print("|---" * 9 + "|")
    runs, used = {}, [int(options.disk * 1e6) if options.disk else capacity]
    with ProcessPoolExecutor(options.jobs) as pool:
        for case in options.cases:
            room = {"nginx": capacity, "max-size": capacity, "peak": max(used)}.get(
                case, statistics.mean(used)
            )
            runs[case] = pool.submit(run, case, viewings, sizes, int(room), options)
            if case == "nginx" and not options.disk:
                used = runs[case].result().disk
        for case in options.cases:
            result = runs[case].result()
            ratio = result.origin_bytes / runs[options.cases[0]].result().origin_bytes
            print(
                f"| {CASES[case]} | {result.origin_bytes / 1e6:,.0f} | {ratio:.3f} | {result.waits:.1%}"
                f" | {result.stalls} | {1000 * result.slow_start:.0f}"
                f" | {statistics.mean(result.disk) / 1e6:.0f}"
                f" | {max(result.disk) / 1e6:.0f} | {max(result.disk) / result.capacity:.3f} |",
                flush=True,
            )
    judged = [case for case in runs if case in TARGETS and "nginx" in runs]
    sys.exit(not all(meets_target(case, runs[case].result(), runs["nginx"].result()) for case in judged))


if __name__ == "__main__":
    main()
