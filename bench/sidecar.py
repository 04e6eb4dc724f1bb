"""The storage sidecar under steady load: `python bench/sidecar.py web.jsonl`.

Takes keys and weights from a JSON Lines workload and sends them to a real `duecache serve` with dir://, in
front of an origin that takes 20-80 ms. Objects have 10-200 kB, which the requests do not declare, and windows
last 1-5 s. Exits with 1 if a target is missed. Needs the development install: it borrows the tests' origin.
"""

import argparse
import json
import random
import resource
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

from duecache.stream.model import Capacity

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.origin import Origin, Reply
from support.servers import DUECACHE
from support.sidecar import directory_bytes, sidecar

NOISE = random.Random(0).randbytes(1_000_000)


def body(key):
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
        deadline = start + request["time"] + request["within"]
        client.send({name: request[name] for name in ("id", "key", "weight")} | {"deadline": deadline})


def receive(client, requests, start):
    """Time each answer by the client's clock, and read its file at once."""
    counts = dict.fromkeys(("on_time", "marked_late", "errors", "wrong_bytes"), 0)
    for _ in requests:
        answer = client.answer()
        now, request = time.time() - start, requests[answer["id"]]
        if answer["op"] != "serve":
            counts["errors"] += 1
            continue
        counts["on_time"] += now <= request["time"] + request["within"]
        counts["marked_late"] += answer["late"]
        try:
            counts["wrong_bytes"] += Path(answer["path"]).read_bytes() != body(request["key"])
        except FileNotFoundError:
            counts["wrong_bytes"] += 1
    return counts


def watch(root, done):
    sizes = [0]
    while not done.wait(0.01):
        sizes.append(directory_bytes(root))
    return {"largest_directory": max(sizes), "directory_samples": len(sizes)}


def live(requests, flags, root, seed):
    chance, done = random.Random(seed), threading.Event()
    with (
        Origin(lambda key: Reply(body(key), delay=chance.uniform(0.02, 0.08))) as origin,
        sidecar(*flags, "--adapter", f"dir://{root}", "--origin", origin.url, stdout=sys.stderr) as client,
        ThreadPoolExecutor() as threads,
    ):
        start = time.time()
        watching, sending = threads.submit(watch, root, done), threads.submit(send, client, requests, start)
        try:
            counts = receive(client, requests, start)
        finally:
            done.set()
        sending.result()
        seconds = time.time() - start
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    cores = round((usage.ru_utime + usage.ru_stime) / seconds, 3)
    return counts | watching.result() | {"origin_fetches": len(origin.requests), "server_cores": cores}


def replay_loads(requests, flags):
    """The replay knows every size, loads in no time and needs no headroom."""
    lines = "".join(json.dumps(request | {"size": len(body(request["key"]))}) + "\n" for request in requests)
    summary = subprocess.check_output([*DUECACHE, "replay", "-", "--json", *flags], input=lines, text=True)
    return json.loads(summary)["loads"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload")
    parser.add_argument("--rate", type=float, default=200, help="requests a second")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--capacity", default="40MB")
    parser.add_argument("--policy", default="guarded")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    requests, flags = read_requests(options), ["--capacity", options.capacity, "--policy", options.policy]
    with tempfile.TemporaryDirectory() as root:
        result = {"requests": len(requests)} | live(requests, flags, root, options.seed)
    result["replay_loads"] = replay_loads(requests, flags)
    result["on_time_share"] = result["on_time"] / len(requests)
    result["fetches_to_replay"] = result["origin_fetches"] / result["replay_loads"]
    targets = {
        "at least 99.9% on time": result["on_time_share"] >= 0.999,
        "every file has the origin's bytes": not result["wrong_bytes"],
        "the directory stays within capacity": result["largest_directory"]
        <= Capacity.parse(options.capacity).limit,
        "at most 1.1 times the replay's loads": result["fetches_to_replay"] <= 1.1,
    }
    result["missed"] = [target for target, met in targets.items() if not met]
    print(json.dumps(result, indent=2))
    return bool(result["missed"])


if __name__ == "__main__":
    sys.exit(main())
