"""What spreading a cache over NATS gives and costs. Needs the development install.

    python bench/scale_out.py throughput oltp.jsonl --capacity 4903
    python bench/scale_out.py split vod.jsonl --capacity 510 2553
    python bench/scale_out.py takeover

`throughput` and `takeover` start a three-node cluster and real workers with memory://, all on this machine.
`split` is a replay, and starts nothing. `takeover` exits with 1 if a pause is over 10 s.
"""

import argparse
import os
import signal
import sys
import time
from collections import defaultdict, deque
from itertools import count
from pathlib import Path
from statistics import median

import anyio
import msgpack
import nats
import orjson

from duecache.stream import Controller, connect
from duecache.stream.cluster.layout import partition_of
from duecache.stream.cluster.term import share_of
from duecache.stream.model import Capacity
from duecache.stream.wire.records import Rules, to_request

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.nats import nats_cluster, wait_for_shares, workers

PARTITIONS = 4
LAPS = 5  # A run must last much longer than a request can wait.
UNANSWERED = 100_000  # Well above the number that wait for their deadlines, or this would set the rate.
TARGET_PAUSE = 10


def read_records(path):
    with open(path, "rb") as lines:
        return [orjson.loads(line) for line in lines]


def by_partition(records, partitions):
    parts = defaultdict(list)
    for position, record in enumerate(records):
        parts[partition_of(str(record.get("series", record["key"])), partitions)].append((position, record))
    return parts


def split(options):
    records = read_records(options.workload)
    print("capacity  partitions  total cost  against one  busiest partition, against an even share")
    for capacity in map(Capacity.parse, options.capacity):
        costs = {}
        for partitions in (1, 4, 16):
            parts, costs[partitions] = by_partition(records, partitions), 0
            for partition, part in parts.items():
                controller = Controller(share_of(capacity, partition, partitions), policy=options.policy)
                deque(controller.run(to_request(record, Rules(), at) for at, record in part), maxlen=0)
                costs[partitions] += controller.summary.total_cost
            extra = costs[partitions] / costs[1] - 1
            busiest = max(map(len, parts.values())) * partitions / len(records)
            print(
                f"{capacity!s:>8}  {partitions:10}  {costs[partitions]:10,.0f}  {extra:+11.1%}  {busiest:.2f}"
            )


def live(record, position):
    """The record with its slack, to be sent now."""
    fields = {name: value for name, value in record.items() if name not in ("time", "deadline")}
    return fields | {"id": position, "within": record.get("deadline", record["time"]) - record["time"]}


def encode(records, per_message):
    """Ahead of time, so that the sender takes as little as it can from the workers."""
    messages = []
    for partition, part in by_partition(records, PARTITIONS).items():
        for start in range(0, len(part), per_message):
            batch = part[start : start + per_message]
            data = b"".join(msgpack.packb(live(record, position)) for position, record in batch)
            messages.append((batch[0][0], partition, len(batch), data))
    return sorted(messages)


def cpu_seconds(processes):
    fields = (
        Path(f"/proc/{one.process.pid}/stat").read_text().rpartition(")")[2].split() for one in processes
    )
    return sum(int(stat[11]) + int(stat[12]) for stat in fields) / os.sysconf("SC_CLK_TCK")


async def flood(cluster, name, messages):
    """Requests a second, up to the answer that completes nine tenths: the last only wait for deadlines."""
    total, sent, served, marks = sum(size for _, _, size, _ in messages), 0, 0, []

    async def on_answers(message):
        nonlocal served
        answers = msgpack.Unpacker()
        answers.feed(message.data)
        served += sum(answer["op"] == "serve" for answer in answers)
        if served >= 0.9 * total and not marks:
            marks.append(served / (time.monotonic() - start))

    async with await nats.connect(f"nats://127.0.0.1:{cluster.nodes[0].port}") as connection:
        await connection.subscribe(f"duecache.{name}.echo.bench", cb=on_answers)
        js, start = connection.jetstream(publish_async_max_pending=256), time.monotonic()
        with anyio.fail_after(600):
            for _, partition, size, data in messages:
                while sent - served > UNANSWERED:
                    await anyio.sleep(0.005)
                await js.publish_async(f"duecache.{name}.request.{partition}.bench", data)
                sent += size
            while served < total:
                await anyio.sleep(0.01)
    return marks[0]


def throughput(options):
    records, names = read_records(options.workload), (f"run{number}" for number in count())

    def run(messages, total, shares):
        name, flags = next(names), ["--capacity", options.capacity, "--policy", options.policy]
        with nats_cluster() as cluster, workers(cluster.url(name), "ab"[: len(shares)], *flags) as running:
            wait_for_shares(running, *shares)
            before = cpu_seconds(running), cpu_seconds(cluster.nodes), time.process_time()
            rate = anyio.run(flood, cluster, name, messages)
            after = cpu_seconds(running), cpu_seconds(cluster.nodes), time.process_time()
        return rate, *((end - start) / total * 1e6 for start, end in zip(before, after, strict=True))

    print(f"medians of {options.runs} runs, on {os.cpu_count()} cores; CPU is in microseconds a request")
    print("records a message  workers  requests a second (range)  CPU: workers  NATS  sender")
    for per_message, part in ((200, records * LAPS), (1, records[: len(records) // 4])):
        messages = encode(part, per_message)
        for shares in ((4,), (2, 2)):
            rates, *cpu = zip(*(run(messages, len(part), shares) for _ in range(options.runs)), strict=True)
            rate = f"{median(rates):,.0f} ({min(rates):,.0f}-{max(rates):,.0f})"
            used = "".join(f"{median(one):7.1f}" for one in cpu)
            print(f"{per_message:17}  {len(shares):7}  {rate:25}  {used}", flush=True)


async def longest_pause(url, fault):
    """The longest that an urgent request took, of 100 a second from just before the fault to its end."""
    waits, unanswered = [], set()

    async def ask(number):
        unanswered.add(start := time.monotonic())
        await client.request(f"k{number % 1000}")
        unanswered.discard(start)
        waits.append(time.monotonic() - start)

    with anyio.fail_after(120):
        async with connect(url) as client, anyio.create_task_group() as tasks:
            for number in count():
                if number == 50:
                    fault()
                if number > 250 and time.monotonic() - min(unanswered, default=float("inf")) < 0.5:
                    break
                tasks.start_soon(ask, number)
                await anyio.sleep(0.01)
    return max(waits)


def takeover(options):
    faults = {
        "SIGTERM to a worker": lambda worker, node: worker.send(signal.SIGTERM),
        "kill -9 of a worker": lambda worker, node: worker.kill(),
        "SIGSTOP to a worker": lambda worker, node: worker.send(signal.SIGSTOP),
        "kill -9 of a NATS node": lambda worker, node: node.kill(),
    }

    def run(fault):
        flags = ["--capacity", 400, "--active", 2, "--policy", options.policy]
        with nats_cluster() as cluster, workers(cluster.url("x"), "abc", *flags) as running:
            wait_for_shares(running, 2, 2, 0)
            worker, node = running[0], cluster.leader("duecache-x-answers")
            return anyio.run(longest_pause, cluster.url("x"), lambda: fault(worker, node))

    worst = 0
    for name, fault in faults.items():
        pauses = sorted(run(fault) for _ in range(options.runs))
        worst = max(worst, pauses[-1])
        print(f"{name}: median {median(pauses):.1f} s, of", *(f"{one:.1f}" for one in pauses), flush=True)
    sys.exit(worst > TARGET_PAUSE)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for run in (throughput, split, takeover):
        command = commands.add_parser(run.__name__)
        command.set_defaults(run=run)
        command.add_argument("--policy", default="guarded")
        if run is not takeover:
            command.add_argument("workload", help="a JSON Lines file")
            command.add_argument("--capacity", required=True, nargs="+" if run is split else None)
        if run is not split:
            command.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    options.run(options)


if __name__ == "__main__":
    main()
