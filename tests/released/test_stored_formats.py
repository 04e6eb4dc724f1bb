"""What a release stored opens whole. Each folder here is named for the commit that wrote it, by record.py."""

import json
import os
import shutil
import tarfile
from pathlib import Path

import pytest

from support.backends import listed, opened, redis_server
from support.nats import Cluster, Node, eventually, in_process, plain_sender
from support.origin import Origin
from support.servers import accepts, free_port, wait_until
from support.sidecar import sidecar

CONTENTS = {"a.txt": b"first", "film/é 2.ts": b"second", "wordy": b"third"}
pytestmark = pytest.mark.parametrize(
    "release",
    [path.parent for path in Path(__file__).parent.glob("*/redis.json")],
    ids=lambda path: path.name,
)


async def answers_without_the_origin(adapter):
    with Origin({}) as origin:
        async with opened(adapter, origin.url) as cache:
            found = await listed(cache)
        assert {key: stored.size for key, stored in found.items()} == {k: len(v) for k, v in CONTENTS.items()}
        assert found["a.txt"].headers["etag"] == '"1"'
        assert len(found["wordy"].headers["content-disposition"]) == 6000
        with sidecar("--capacity", 10, "--adapter", adapter, "--origin", origin.url) as cache:
            answers = cache.ask_all(CONTENTS)
            assert [answer["op"] for answer in answers] == ["serve"] * 3
            assert cache.ask("wordy", op="invalidate")["op"] == "ok"
    return answers


@pytest.mark.asyncio
async def test_a_cache_directory(release, tmp_path):
    for name, file in json.loads((release / "directory.json").read_text()).items():
        (tmp_path / name).write_bytes(bytes.fromhex(file["content"]))
        for attribute, value in file["attributes"].items():
            os.setxattr(tmp_path / name, attribute, bytes.fromhex(value))
        os.utime(tmp_path / name, ns=(file["mtime_ns"],) * 2)
    *kept, removed = (
        Path(answer["path"]) for answer in await answers_without_the_origin(f"dir://{tmp_path}")
    )
    assert [path.read_bytes() for path in kept] == [b"first", b"second"] and not removed.exists()


@pytest.mark.asyncio
async def test_the_records_in_redis(release):
    with redis_server() as server:
        for name, value in json.loads((release / "redis.json").read_text()).items():
            server.set(name, value) if isinstance(value, str) else server.hset(name, mapping=value)
        await answers_without_the_origin(server.url)
        assert server.mget(CONTENTS) == [b"first", b"second", None]


def test_the_place_in_a_followed_file(release, tmp_path):
    log, commands = tmp_path / "requests.csv", tmp_path / "commands"
    log.write_text((release / "followed.csv").read_text() + "c;3,5\n")
    state = shutil.copy(release / "follow-state.json", tmp_path)
    with sidecar("--capacity", 10, "--follow", log, "--follow-state", state, "--commands", commands):
        wait_until(lambda: '"c"' in commands.read_text(), "the new line to be read")
    done = [json.loads(line) for line in commands.read_text().splitlines()]
    assert [(line["op"], line["key"]) for line in done] == [("load", "c"), ("serve", "c")]


@pytest.mark.asyncio
async def test_the_layout_in_nats(release, tmp_path):
    with tarfile.open(release / "nats.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    with Node(tmp_path, "store", free_port(), free_port(), ["-js"]) as node:
        wait_until(lambda: accepts(node.port) and accepts(node.monitor), "NATS")
        cluster = Cluster([node])
        async with (
            in_process(cluster.url("sample"), partitions=2) as worker,
            plain_sender(cluster, "sample") as sender,
        ):
            while (answer := (await sender.answers(1))[0])["id"] == 1:  # That one expires in five minutes.
                pass
            assert (answer["op"], answer["id"], answer["key"]) == ("serve", 2, "queued")
            await eventually(lambda: sum(stats.pinned for stats in worker.stats.values()) == 1, "the pin")
