"""How much of the controller's rate survives a loopback socket, with msgpack and every request answered.

    python bench/sockets.py FILE --capacity 4903

The socket has no trace clock: the file is sent as fast as the server takes it. So each request's window is
shrunk by the ratio of the two paces, and as many requests wait at once as in the replay.
"""

import argparse
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from statistics import median

import msgpack

from duecache.stream import Controller
from duecache.stream.logs.trace import Trace


def controller_rate(requests, capacity, policy):
    controller = Controller(capacity, policy=policy)
    start = time.perf_counter()
    deque(controller.run(requests), maxlen=0)
    return len(requests) / (time.perf_counter() - start)


def record(number, request, shrink):
    fields = {name: getattr(request, name) for name in ("weight", "size", "penalty", "series", "index")}
    given = {name: value for name, value in fields.items() if value is not None}
    return {"key": request.key, "id": number, "within": (request.deadline - request.time) * shrink, **given}


def socket_rate(requests, capacity, policy, shrink):
    data = b"".join(msgpack.packb(record(n, request, shrink)) for n, request in enumerate(requests))
    command = [sys.executable, "-m", "duecache.cli", "serve", "--listen", "tcp://127.0.0.1:0"]
    command += ["--capacity", capacity, "--policy", policy]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as server:
        try:
            port = int(server.stderr.readline().rpartition(":")[2])
            with socket.create_connection(("127.0.0.1", port)) as client:
                start = time.perf_counter()
                threading.Thread(target=send_all, args=(client, data), daemon=True).start()
                received = b"".join(iter(lambda: client.recv(1 << 20), b""))
                seconds = time.perf_counter() - start
        finally:
            server.terminate()
    answers = msgpack.Unpacker(max_buffer_size=len(received))
    answers.feed(received)
    if sorted(answer["id"] for answer in answers if answer["op"] != "error") != list(range(len(requests))):
        sys.exit("not every request was answered once")
    return len(requests) / seconds


def send_all(client, data):
    client.sendall(data)
    client.shutdown(socket.SHUT_WR)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--capacity", required=True)
    parser.add_argument("--policy", default="guarded")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    requests = list(Trace(args.file))
    pace = len(requests) / (requests[-1].time - requests[0].time)
    ratios = []
    for _ in range(args.rounds):
        alone = controller_rate(requests, args.capacity, args.policy)
        served = socket_rate(requests, args.capacity, args.policy, shrink=pace / (alone / 2))
        ratios.append(served / alone)
        print(f"controller {alone:,.0f}/s  socket {served:,.0f}/s  ratio {ratios[-1]:.2f}", flush=True)
    print(f"median ratio {median(ratios):.2f}")


if __name__ == "__main__":
    main()
