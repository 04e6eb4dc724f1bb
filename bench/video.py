"""Origin traffic behind duecache and behind nginx's own cache: `python bench/video.py [TRACE.jsonl]`.

The same closed-loop viewers go through each, faster than life and with smaller segments. Every setting that
is a time is scaled to match. Without a trace the viewers are made up. nginx overshoots its max_size, so
duecache is then given the room that nginx really used on average. Exits with 1 if it takes more than 0.80 of
nginx's origin bytes, or stalls more. Needs the development install: it borrows the tests' servers.
"""

import argparse
import asyncio
import os
import statistics
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from video_viewers import Audience, connect, made_up_viewings, read_viewings, segments

from duecache.stream.pipeline.settings import DEFAULT_HOLD
from duecache.video.gateway.options import Options

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.nginx import nginx, open_folder
from support.servers import free_port
from support.video import stack

TARGET = 0.80
LATENCY = 0.1  # the origin's, in the title's seconds
CASES = {
    "nginx": "nginx `proxy_cache`",
    "duecache": "duecache",
    "max-size": "duecache, given only nginx's `max_size`",
    "peak": "duecache, given nginx's peak",
    "hints": "duecache, viewers send `nor`",
    "no-prefetch": "the same, `--no-prefetch`",
}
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
                await asyncio.sleep(self._latency)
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
    times = {"--max-wait": Options.max_wait, "--min-buffer": Options.min_buffer, "--hold": DEFAULT_HOLD}
    flags = [f"{flag}={seconds / options.speed}" for flag, seconds in times.items()]
    flags += ["--no-prefetch"] * (case == "no-prefetch") + options.flag
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with stack(f"http://127.0.0.1:{origin}", *flags, nginx=True, capacity=f"{capacity}B", **quiet) as running:
        yield int(running.url.rpartition(":")[2]), running.cache


def disk_used(folder):
    """In bytes, since whole blocks would count for far more among shrunk segments than among real ones."""
    total = 0
    for entry in os.scandir(folder):
        with suppress(FileNotFoundError):
            total += entry.stat().st_size
    return total


async def watch_disk(port, folder, samples, keep_clock):
    while True:
        if keep_clock:
            connection = await connect(port)
            await connection.get("/clock")
            connection.close()
        samples.append(await asyncio.to_thread(disk_used, folder))
        await asyncio.sleep(0.7)


@dataclass
class Result:
    origin_bytes: int
    audience: Audience
    disk: list[int]


async def measure(case, viewings, sizes, capacity, options):
    origin, samples = Origin(sizes, LATENCY / options.speed), []
    async with origin.serving() as origin_port:
        with cache(case, origin_port, capacity, options) as (port, folder):
            audience = Audience(port, sizes, options.speed, hints=case in ("hints", "no-prefetch"))
            async with asyncio.TaskGroup() as tasks:
                watching = tasks.create_task(watch_disk(port, folder, samples, case == "nginx"))
                await audience.watch(viewings)
                watching.cancel()
    full = next((n for n, used in enumerate(samples) if used > 0.9 * capacity), 0)
    return Result(origin.sent, audience, samples[full:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", nargs="?", help="JSON Lines; segments last 3 s")
    parser.add_argument("--viewers", type=int, default=1500, help="made up, starting at 50 a minute")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--speed", type=float, default=5)
    parser.add_argument("--shrink", type=int, default=16, help="what sizes are divided by")
    parser.add_argument("--share", type=float, default=0.1, help="of the distinct bytes that the cache holds")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["nginx", "duecache"])
    parser.add_argument("--flag", action="append", default=[], help="for duecache: --flag=--policy=lru")
    options = parser.parse_args()
    if options.trace:
        viewings = read_viewings(options.trace)
    else:
        viewings = made_up_viewings(options.viewers, options.viewers * 1.2, options.seed)
    sizes = {path: size // options.shrink for path, size in segments(viewings).items()}
    capacity = int(sum(sizes.values()) * options.share)
    print(f"{sum(len(viewing.sizes) for viewing in viewings):,} requests, a cache of {capacity / 1e6:.1f} MB")
    print("| cache | origin MB | ratio | stalls | first segment, p99 ms | disk MB, mean | peak |")
    print("|---" * 7 + "|")
    results, used = {}, [capacity]
    for case in options.cases:
        room = {"nginx": capacity, "max-size": capacity, "peak": max(used)}.get(
            case, int(statistics.mean(used))
        )
        result = results[case] = asyncio.run(measure(case, viewings, sizes, room, options))
        if case == "nginx":
            used = result.disk
        ratio = result.origin_bytes / results[options.cases[0]].origin_bytes
        print(
            f"| {CASES[case]} | {result.origin_bytes / 1e6:,.0f} | {ratio:.3f} | {result.audience.stalls}"
            f" | {1000 * statistics.quantiles(result.audience.start_ups, n=100)[98]:.0f}"
            f" | {statistics.mean(result.disk) / 1e6:.0f} | {max(result.disk) / 1e6:.0f} |",
            flush=True,
        )
    theirs, ours = results.get("nginx"), results.get("duecache")
    if theirs and ours:
        met = ours.origin_bytes <= TARGET * theirs.origin_bytes
        sys.exit(0 if met and ours.audience.stalls <= theirs.audience.stalls else 1)


if __name__ == "__main__":
    main()
