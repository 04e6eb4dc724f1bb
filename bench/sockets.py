"""The cost of serving over a loopback socket, with msgpack and every request answered.

    python bench/sockets.py FILE --capacity 4903 [--release /path/to/other/venv/bin/duecache]

It prints how much of the controller's rate survives, and the server's processor time for each request,
beside another build's if one is given. It needs Linux.

The socket has no trace clock: the file is sent as fast as the server takes it. So each request's window is
shrunk by the ratio of the two paces, and as many requests wait at once as in the replay.
"""

import argparse
import re
import shlex
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from pathlib import Path
from statistics import median

import msgpack

from duecache.stream import Controller
from duecache.stream.logs.trace import Trace

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.servers import DUECACHE
from support.sidecar import cpu_seconds

WARM_UP = 20_000  # requests that find a server's pace


def controller_rate(requests, capacity, policy):
    controller = Controller(capacity, policy=policy)
    start = time.perf_counter()
    deque(controller.run(requests), maxlen=0)
    return len(requests) / (time.perf_counter() - start)


def record(number, request, shrink):
    fields = {name: getattr(request, name) for name in ("weight", "size", "penalty", "series", "index")}
    given = {name: value for name, value in fields.items() if value is not None}
    return {"key": request.key, "id": number, "within": (request.deadline - request.time) * shrink, **given}


def serve(duecache, requests, flags, shrink):
    """The requests a second, and the server's processor time for each, not counting its start."""
    data = b"".join(msgpack.packb(record(n, request, shrink)) for n, request in enumerate(requests))
    command = [*duecache, "serve", "--listen", "tcp://127.0.0.1:0", *flags]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as server:
        try:
            if not (port := re.search(r"listening on .*:(\d+)", said := server.stderr.readline())):
                sys.exit(f"{shlex.join(duecache)} did not start: {said}")
            with socket.create_connection(("127.0.0.1", int(port[1]))) as client:
                start, cpu_at_start = time.perf_counter(), cpu_seconds(server.pid)
                threading.Thread(target=send_all, args=(client, data), daemon=True).start()
                received = b"".join(iter(lambda: client.recv(1 << 20), b""))
                seconds, cpu = time.perf_counter() - start, cpu_seconds(server.pid) - cpu_at_start
        finally:
            server.terminate()
    answers = msgpack.Unpacker(max_buffer_size=len(received))
    answers.feed(received)
    if sorted(answer["id"] for answer in answers if answer["op"] != "error") != list(range(len(requests))):
        sys.exit("not every request was answered once")
    return len(requests) / seconds, cpu / len(requests)


def send_all(client, data):
    client.sendall(data)
    client.shutdown(socket.SHUT_WR)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--capacity", required=True)
    parser.add_argument("--policy", default="guarded")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--release", metavar="COMMAND", help="what runs another build's duecache")
    args = parser.parse_args()
    requests = list(Trace(args.file))
    pace = len(requests) / (requests[-1].time - requests[0].time)
    flags = ["--capacity", args.capacity, "--policy", args.policy, "--seed", "0"]
    builds = [DUECACHE, *([shlex.split(args.release)] if args.release else [])]
    rates = [serve(build, requests[:WARM_UP], flags, shrink=0.01)[0] for build in builds]
    of_controller, of_release = [], []
    for _ in range(args.rounds):
        alone = controller_rate(requests, args.capacity, args.policy)
        runs = [serve(build, requests, flags, pace / rate) for build, rate in zip(builds, rates, strict=True)]
        rates, cpu = zip(*runs, strict=True)
        of_controller.append(rates[0] / alone)
        line = f"controller {alone:,.0f}/s  socket {rates[0]:,.0f}/s  CPU {1e6 * cpu[0]:.1f} µs a request"
        if args.release:
            of_release.append(cpu[0] / cpu[1])
            line += f", the release's {1e6 * cpu[1]:.1f}"
        print(line, flush=True)
    print(f"median rate against the controller's {median(of_controller):.2f}")
    if args.release:
        print(f"median CPU against the release's {median(of_release):.2f}")


if __name__ == "__main__":
    main()
