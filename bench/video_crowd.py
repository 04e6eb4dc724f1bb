"""A crowd asks for one cold segment, now: `python bench/video_crowd.py`.

Times are from the origin's last byte to the last viewer's first and last byte, so they include this
program's own reading. Exits with 1 if a segment is fetched twice, or if in the median round some viewer's
last byte is over 50 ms behind. Needs the development install: it borrows the tests' servers.
"""

import argparse
import selectors
import socket
import statistics
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.origin import Origin, Reply
from support.video import stack

TARGET = 0.05
LATENCY = 0.3


def crowd(origin, port, name, options):
    """The seconds until everyone has a first byte, and until everyone has all."""
    gate, scratch = threading.Event(), bytearray(1 << 20)
    origin.objects[name] = Reply(bytes(options.size), gate=gate)
    with ExitStack() as links, selectors.DefaultSelector() as ready:
        for _ in range(options.viewers):
            link = links.enter_context(socket.create_connection(("127.0.0.1", port)))
            link.sendall(f"GET /{name}?CMCD=dl%3D0 HTTP/1.1\r\nHost: video\r\n\r\n".encode())
            ready.register(link, selectors.EVENT_READ)
        time.sleep(LATENCY)
        gate.set()
        fetched, missing = time.perf_counter(), {}
        while ready.get_map():
            for key, _ in ready.select():
                count = key.fileobj.recv_into(scratch)
                if not count or not (key.fd in missing or scratch.startswith(b"HTTP/1.1 200")):
                    raise RuntimeError(f"a viewer got {bytes(scratch[: min(count, 100)])!r}")
                if key.fd not in missing:
                    first = time.perf_counter()
                    missing[key.fd] = scratch.index(b"\r\n\r\n") + 4 + options.size
                missing[key.fd] -= count
                if not missing[key.fd]:
                    ready.unregister(key.fileobj)
        return first - fetched, time.perf_counter() - fetched


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--viewers", type=int, default=100)
    parser.add_argument("--size", type=int, default=250_000, help="of the segment, in bytes")
    parser.add_argument("--rounds", type=int, default=20)
    options = parser.parse_args()
    quiet, met = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}, True
    print("| | fetches a round | first byte, ms: median round | worst | last byte: median | worst |")
    print("|---" * 6 + "|")
    for nginx in (True, False):
        with Origin() as origin, stack(origin.url, nginx=nginx, capacity="1GB", **quiet) as cache:
            rounds = [
                crowd(origin, urlsplit(cache.url).port, f"{n}.ts", options) for n in range(options.rounds)
            ]
        firsts, lasts = zip(*rounds, strict=True)
        times = [
            f"{1000 * pick(values):.0f}" for values in (firsts, lasts) for pick in (statistics.median, max)
        ]
        fetches = len(origin.requests) / options.rounds
        print(f"| {'behind nginx' if nginx else 'alone'} | {fetches:g} | {' | '.join(times)} |")
        met = met and fetches == 1 and statistics.median(lasts) <= TARGET
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
