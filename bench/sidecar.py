"""The storage sidecar under steady load: `python bench/sidecar.py web.jsonl`.

Takes keys from a JSON Lines workload and sends them, with windows of 1-5 s, to a real `duecache serve` with
dir://. It does so in front of two origins, and exits with 1 if a target is missed.

The even origin takes 20-80 ms, for objects of 10-200 kB whose sizes the requests do not declare. The rough
one (rough_origin.py) has objects of 1 kB to 100 MB with declared sizes, a link of 100 MB/s, one fetch in a
hundred a hundred times as slow, and 1% errors. It needs the development install, for the tests' helpers.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import rough_origin

from duecache.stream.model import Capacity

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.origin import Origin, Reply
from support.servers import DUECACHE
from support.sidecar import directory_bytes, sidecar

NOISE = random.Random(0).randbytes(1_000_000)


def even_body(key):
    chance = random.Random(key)
    start = chance.randrange(800_000)
    return NOISE[start : start + chance.randint(10_000, 200_000)]


def read_requests(options):
    chance = random.Random(options.seed)
    with open(options.workload) as lines:
        records = map(json.loads, islice(lines, int(options.rate * options.seconds)))
        return [
            {"id": number, "key": str(record["key"]), "weight": record.get("weight", 1)}
            | {"time": number / options.rate, "within": chance.uniform(1, 5)}
            for number, record in enumerate(records)
        ]


def send(client, requests, start):
    for request in requests:
        time.sleep(max(0, start + request["time"] - time.time()))
        fields = {name: value for name, value in request.items() if name not in ("time", "within")}
        client.send(fields | {"deadline": start + request["time"] + request["within"]})


def differs(file, chunks):
    with file:
        return any(file.read(len(chunk)) != chunk for chunk in chunks) or bool(file.read(1))


def receive(client, requests, start, chunks_of):
    """Time each answer by the client's clock, open its file at once, and compare it in another thread."""
    on_time, errors, missing, checks = set(), 0, 0, []
    with ThreadPoolExecutor(1) as checker:
        for _ in requests:
            answer = client.answer()
            now, request = time.time() - start, requests[answer["id"]]
            if answer["op"] != "serve":
                errors += 1
                continue
            if now <= request["time"] + request["within"]:
                on_time.add(request["id"])
            try:
                file = open(answer["path"], "rb")  # noqa: SIM115
            except FileNotFoundError:
                missing += 1
            else:
                checks.append(checker.submit(differs, file, chunks_of(request["key"])))
    return on_time, {"errors": errors, "wrong_bytes": missing + sum(check.result() for check in checks)}


def watch(root, done, pause):
    largest = 0
    while not done.wait(pause):
        largest = max(largest, directory_bytes(root))
    return largest


def live(requests, flags, origin, chunks_of, pause):
    """The ids that were on time, and other figures."""
    done = threading.Event()
    with (
        tempfile.TemporaryDirectory() as root,
        sidecar(*flags, "--adapter", f"dir://{root}", "--origin", origin.url, stdout=sys.stderr) as client,
        ThreadPoolExecutor() as threads,
    ):
        start, cpu_at_start = time.time(), client.cpu_seconds()
        watching, sending = (
            threads.submit(watch, root, done, pause),
            threads.submit(send, client, requests, start),
        )
        try:
            on_time, counts = receive(client, requests, start, chunks_of)
        finally:
            done.set()
        sending.result()
        cores = round((client.cpu_seconds() - cpu_at_start) / (time.time() - start), 3)
        figures = {"largest_directory": watching.result(), "server_cores": cores}
    return on_time, {"requests": len(requests), "on_time": len(on_time)} | counts | figures


def replay(requests, flags):
    """The replay knows every size, loads in no time and needs no headroom."""
    lines = "".join(json.dumps(request) + "\n" for request in requests)
    return json.loads(
        subprocess.check_output([*DUECACHE, "replay", "-", "--json", *flags], input=lines, text=True)
    )


def even(requests, flags, seed):
    chance = random.Random(seed)
    with Origin(lambda key: Reply(even_body(key), delay=chance.uniform(0.02, 0.08))) as origin:
        on_time, result = live(requests, flags, origin, lambda key: [even_body(key)], 0.01)
    loads = replay([request | {"size": len(even_body(request["key"]))} for request in requests], flags)[
        "loads"
    ]
    share, ratio = len(on_time) / len(requests), len(origin.requests) / loads
    result |= {"origin_fetches": len(origin.requests), "replay_loads": loads}
    result |= {"on_time_share": share, "fetches_to_replay": ratio}
    return result, {
        "at least 99.9% on time": share >= 0.999,
        "at most 1.1 times the replay's loads": ratio <= 1.1,
    }


def rough(requests, flags, seed):
    """A window allows it if it would cover a fetch of the usual latency that had the link to itself."""
    sizes = {request["key"]: rough_origin.size_of(request["key"]) for request in requests}
    requests = [request | dict.fromkeys(("size", "weight"), sizes[request["key"]]) for request in requests]
    with rough_origin.RoughOrigin(seed) as origin:
        on_time, result = live(requests, flags, origin, rough_origin.chunks_of, 0.2)
    possible = {
        request["id"]
        for request in requests
        if request["within"] >= max(rough_origin.LATENCY) + request["size"] / rough_origin.BYTES_A_SECOND
    }
    replayed = replay(requests, flags)["load_cost"]
    share, ratio = len(on_time & possible) / len(possible), origin.bytes.value / replayed
    result |= {"windows_that_allow_it": len(possible), "sizes": [min(sizes.values()), max(sizes.values())]}
    result |= {
        "origin_fetches": origin.fetches.value,
        "origin_bytes": origin.bytes.value,
        "replay_bytes": replayed,
    }
    result |= {"on_time_share": share, "bytes_to_replay": ratio}
    return result, {
        "at least 99% on time": share >= 0.99,
        "at most 1.15 times the replay's bytes": ratio <= 1.15,
    }


def main():
    cases = {"even": (even, "40MB"), "rough": (rough, "200MB")}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workload")
    parser.add_argument("--origin", choices=cases, help="only this one")
    parser.add_argument("--rate", type=float, default=200, help="requests a second")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--capacity", help="40MB for the even origin, 200MB for the rough one")
    parser.add_argument("--policy", default="guarded")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    requests, missed = read_requests(options), False
    for name in [options.origin] if options.origin else cases:
        run, capacity = cases[name][0], options.capacity or cases[name][1]
        flags = ["--capacity", capacity, "--policy", options.policy, "--seed", str(options.seed)]
        result, targets = run(requests, flags, options.seed)
        targets["every file has the origin's bytes"] = not result["wrong_bytes"]
        targets["the directory stays within capacity"] = (
            result["largest_directory"] <= Capacity.parse(capacity).limit
        )
        result["missed"] = [target for target, met in targets.items() if not met]
        print(json.dumps({"origin": name} | result, indent=2), flush=True)
        missed |= bool(result["missed"])
    return missed


if __name__ == "__main__":
    sys.exit(main())
