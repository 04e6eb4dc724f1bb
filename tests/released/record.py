"""Write samples of the stored formats: `python tests/released/record.py RELEASED_DUECACHE FOLDER`.

RELEASED_DUECACHE is the command of an installed release. Only that command writes what is sampled.
"""

import json
import os
import sys
import tarfile
import tempfile
from base64 import b64encode
from hashlib import shake_128
from pathlib import Path

import anyio

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.backends import redis_server
from support.nats import Cluster, Node, WorkerProcess, plain_sender, wait_for_shares
from support.origin import Origin, Reply
from support.servers import DUECACHE, accepts, free_port, wait_until
from support.sidecar import sidecar

WORDY = b64encode(shake_128().digest(4500)).decode()  # Too long for an extended attribute, even compressed.
OBJECTS = {
    "a.txt": Reply(b"first", headers={"ETag": '"1"', "Content-Type": "text/plain"}),
    "film/é 2.ts": Reply(b"second"),
    "wordy": Reply(b"third", headers={"Content-Disposition": WORDY}),
}


def fill(adapter):
    with (
        Origin(OBJECTS) as origin,
        sidecar("--capacity", 10, "--adapter", adapter, "--origin", origin.url) as cache,
    ):
        assert [answer["op"] for answer in cache.ask_all(OBJECTS)] == ["serve"] * len(OBJECTS)


def directory(scratch):
    fill(f"dir://{scratch}/cache")
    return {
        path.name: {
            "content": path.read_bytes().hex(),
            "mtime_ns": path.stat().st_mtime_ns,
            "attributes": {name: os.getxattr(path, name).hex() for name in os.listxattr(path)},
        }
        for path in sorted(scratch.glob("cache/*"))
    }


def redis():
    with redis_server() as server:
        fill(server.url)
        return {
            name.decode(): server.get(name).decode()
            if server.type(name) == b"string"
            else {field.decode(): value.decode() for field, value in server.hgetall(name).items()}
            for name in sorted(server.keys())
        }


def follow(scratch, folder):
    log, state = scratch / "requests.csv", scratch / "state.json"
    log.write_text("key;weight\na;1,5\nb;2,5\n")
    with sidecar("--capacity", 10, "--follow", log, "--follow-state", state):
        wait_until(lambda: state.exists() and '"line":3' in state.read_text(), "the file to be read")
    (folder / "followed.csv").write_bytes(log.read_bytes())
    (folder / "follow-state.json").write_bytes(state.read_bytes())


async def nats(scratch, folder):
    """One key is pinned, and one request is left in the queue for the next worker."""
    with Node(scratch, "store", free_port(), free_port(), ["-js"]) as node:
        wait_until(lambda: accepts(node.port) and accepts(node.monitor), "NATS")
        cluster = Cluster([node])
        async with plain_sender(cluster, "sample") as sender:
            with WorkerProcess(cluster.url("sample"), "a", "--capacity", 10, "--partitions", 2) as worker:
                wait_for_shares([worker], 2)
                await sender.send({"op": "pin", "key": "pinned", "id": 1})
                await sender.answers(1)
                worker.stop()
            await sender.send({"key": "queued", "id": 2})
        node.send(15)
        node.process.wait()
    with tarfile.open(folder / "nats.tar.xz", "w:xz") as archive:
        archive.add(scratch / "store", "store")


if __name__ == "__main__":
    DUECACHE[:], folder = [sys.argv[1]], Path(sys.argv[2])
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        for name, sample in (("directory", directory(Path(scratch))), ("redis", redis())):
            (folder / f"{name}.json").write_text(json.dumps(sample, indent=1) + "\n")
        follow(Path(scratch), folder)
        anyio.run(nats, Path(scratch), folder)
