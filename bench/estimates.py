"""How true the live estimates are, and how much processor time they take.

    python bench/estimates.py oltp.jsonl --capacity 980,4903

Accuracy: the file goes through a live cache on the file's own clock. Its what-if costs are set against
replays at those capacities, and its ratio against the replay's cost over the bound for the whole file, which
is what `duecache compare` prints. Each run draws another sample, unless PYTHONHASHSEED is set.

Processor time: two servers run side by side at the first capacity, one of them with the estimates turned off.
Each is sent the file again and again, as fast as it takes it. The processes that work out bounds are counted.
Linux only. Exits with 1 if a figure is off by more than 10%. It borrows from the tests.
"""

import argparse
import os
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import msgpack

from duecache.metrics.estimates import OTHER_CAPACITIES
from duecache.metrics.sample import scaled
from duecache.offline import lower_bound
from duecache.stream import Controller, Settings
from duecache.stream.logs.trace import Trace
from duecache.stream.model import Capacity

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.monitoring import get, on_their_own_clock, optimum_ratio, series
from support.servers import DUECACHE, free_port, running

ALLOWED = 0.1


def replay(requests, capacity, policy):
    controller = Controller(capacity, policy=policy)
    deque(controller.run(requests), maxlen=0)
    return controller.summary.total_cost


def accuracy(requests, capacity, policy):
    _, estimator = on_their_own_clock(requests, Settings(capacity, policy=policy))
    print(f"capacity {capacity}, one key in {estimator.estimates.what_if_one_in}")
    pairs = {
        f"cost at {times} times": (
            estimator.estimates.what_if[times],
            replay(requests, scaled(capacity, times), policy),
        )
        for times in OTHER_CAPACITIES
    }
    whole = replay(requests, capacity, policy) / lower_bound(requests, capacity, seconds=20)
    pairs["cost over the bound"] = optimum_ratio(estimator), whole
    for name, (live, true) in pairs.items():
        print(f"  {name:<20} live {live:>12,.3f}  replay {true:>12,.3f}  {live / true - 1:+.1%}", flush=True)
    return [live / true - 1 for live, true in pairs.values()]


def processor_seconds(pid):
    """With those of its children that have ended."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def packed(requests):
    """In chunks, with windows a hundredth as long, since the file is sent far faster than it was written."""
    names = ("key", "weight", "size", "penalty", "series", "index")
    records = [
        {name: value for name in names if (value := getattr(request, name)) is not None}
        | {"id": number, "within": min(request.deadline - request.time, 60) / 100}
        for number, request in enumerate(requests)
    ]
    return [b"".join(map(msgpack.packb, records[low : low + 1000])) for low in range(0, len(records), 1000)]


def discard(link):
    with suppress(OSError):
        while link.recv(1 << 20):
            pass


def seconds_a_request(chunks, capacity, policy, seconds, flags):
    port, metrics = free_port(), free_port()
    command = [*DUECACHE, "serve", "--listen", f"tcp://127.0.0.1:{port}", "--metrics", f"127.0.0.1:{metrics}"]
    with (
        running(
            [*command, "--capacity", str(capacity), "--policy", policy, *flags],
            port,
            stderr=subprocess.DEVNULL,
        ) as server,
        socket.create_connection(("127.0.0.1", port)) as link,
    ):
        threading.Thread(target=discard, args=(link,), daemon=True).start()
        before, end = processor_seconds(server.pid), time.monotonic() + seconds
        for chunk in cycle(chunks):
            link.sendall(chunk)
            if time.monotonic() > end:
                break
        found = series(get(f"http://127.0.0.1:{metrics}/metrics")[1])
        each = (processor_seconds(server.pid) - before) / found["requests_total"]
        server.kill()
    what_if = ", ".join(
        f"{found[f'what_if_cost_total{{capacity={times}}}'] / found['cost_total{kind=load}']:.2f}"
        for times in OTHER_CAPACITIES
    )
    print(
        f"  {'off' if flags else 'on ':} {found['requests_total']:,.0f} requests, {each * 1e6:.1f} µs each; "
        f"what-if over real cost {what_if}; ratio {found['optimum_ratio']:.3f}"
    )
    return each


def overhead(requests, capacity, policy, seconds):
    print(f"full load for {seconds:g} s")
    chunks = packed(requests)
    with ThreadPoolExecutor() as threads:
        on, off = threads.map(
            lambda flags: seconds_a_request(chunks, capacity, policy, seconds, flags),
            [(), ("--no-what-if", "--no-optimum")],
        )
    print(f"  the estimates add {on / off - 1:+.1%} to the processor time of a request")
    return on / off - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--capacity", required=True, help="one or more, with commas")
    parser.add_argument("--policy", default="guarded")
    parser.add_argument("--seconds", type=float, default=60, help="at full load; 0 leaves that part out")
    parser.add_argument("--no-accuracy", action="store_true")
    args = parser.parse_args()
    requests = list(Trace(args.file))
    capacities = [Capacity.parse(text) for text in args.capacity.split(",")]
    errors = []
    for capacity in [] if args.no_accuracy else capacities:
        errors += map(abs, accuracy(requests, capacity, args.policy))
    if args.seconds:
        errors.append(overhead(requests, capacities[0], args.policy, args.seconds))
    return max(errors, default=0) > ALLOWED


if __name__ == "__main__":
    sys.exit(main())
