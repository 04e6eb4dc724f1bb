"""Servers that set limits, fill up or freeze."""

import json
import signal
from contextlib import contextmanager, suppress

import anyio
import nats
import pytest
from nats.js.errors import APIError

from duecache.stream import AnswerError, connect
from duecache.stream.cluster import feed

from support.nats import eventually, in_process, nats_cluster, plain_sender, wait_for_shares, workers

pytestmark = pytest.mark.asyncio


@contextmanager
def limited(folder, config, size=1):
    (folder / "server.conf").write_text(config)
    with nats_cluster(size, "-c", folder / "server.conf") as cluster:
        yield cluster


async def admin(cluster):
    return await nats.connect(f"nats://127.0.0.1:{cluster.nodes[0].port}")


async def bounds(connection):
    return {info.config.name: info.config.max_bytes for info in await connection.jetstream().streams_info()}


async def change(connection, stream, **changes):
    config = json.loads((await connection.request(f"$JS.API.STREAM.INFO.{stream}", timeout=30)).data)[
        "config"
    ]
    done = await connection.request(
        f"$JS.API.STREAM.UPDATE.{stream}", json.dumps(config | changes).encode(), 30
    )
    assert "error" not in json.loads(done.data)


async def fill(js, subject):
    for size in (100_000, 1000, 10):
        with suppress(APIError):
            while True:
                await js.publish(subject, bytes(size), timeout=30)


@pytest.mark.parametrize("size", [1, 3])
async def test_answers_cannot_fill_the_server(tmp_path, size):
    with limited(tmp_path, "jetstream { max_file_store: 3MB }", size) as cluster:
        async with in_process(cluster.url("c"), commands=True), connect(cluster.url("c")) as client:
            for _ in range(12):  # 4.8 MB of answers
                async with anyio.create_task_group() as tasks:
                    for number in range(100):
                        tasks.start_soon(client.request, f"{number:04}" * 1000)
            async with await admin(cluster) as connection:
                found = await bounds(connection)
    assert len(found) == 8 and min(found.values()) > 0 and sum(found.values()) < 3 << 20


async def test_workers_ride_out_a_server_that_something_else_has_filled(tmp_path):
    with (
        limited(tmp_path, "jetstream { max_file_store: 4MB }") as cluster,
        workers(cluster.url("c"), "ab", "--capacity", 100, "--active", 1, "--lease", 2) as both,
    ):
        wait_for_shares(both, 4, 0)
        async with await admin(cluster) as connection, connect(cluster.url("c")) as client:
            js = connection.jetstream()
            await js.add_stream(name="hog")
            while not all("waiting for JetStream" in worker.log for worker in both):
                await fill(js, "hog")
                await anyio.sleep(0.05)
            await js.delete_stream("hog")
            assert (await client.request("a")).served
        assert [worker.process.poll() for worker in both] == [None, None]


async def test_streams_without_bounds_get_them_and_lose_no_request(tmp_path):
    with limited(tmp_path, "jetstream { max_file_store: 8MB }") as cluster:
        url = cluster.url("c")
        async with await admin(cluster) as connection, plain_sender(cluster, "c") as sender:
            async with in_process(url, partitions=8):
                before = await bounds(connection)
            for stream in before:
                await change(connection, stream, max_bytes=-1)
            for number in range(60):
                await sender.send({"key": "a", "id": number, "note": "x" * 10_000})
            assert max(limit for name, limit in before.items() if "requests" in name) < 600_000
            await fill(connection.jetstream(), "duecache.c.answer.gone")
            async with in_process(url, partitions=8):
                assert sorted(answer["id"] for answer in await sender.answers(60)) == list(range(60))
                after = await bounds(connection)
    assert after.keys() == before.keys() and min(after.values()) > 0


async def test_the_storage_can_be_set_and_then_stays(server, name):
    async with await admin(server) as connection:
        for flags, expected in ((["--nats-storage", "64MiB"], 16), (["--nats-storage", "8MiB"], 2), ([], 2)):
            with workers(server.url(name), "a", "--capacity", 100, *flags) as (worker,):
                worker.stop()
            assert (await bounds(connection))[f"duecache-{name}-answers"] == expected << 20


@pytest.mark.parametrize(
    "config",
    [
        "jetstream { limits { max_request_batch: 7 } }",
        'jetstream { limits { duplicate_window: "30s" } }',
        *(
            f"accounts {{ A {{ users: [{{user: u}}], jetstream {{ {limits} }} }} }}\nno_auth_user: u"
            for limits in ("max_bytes_required: true", "max_file: 20MB", "disk_max_stream_bytes: 10MB")
        ),
    ],
)
async def test_a_worker_fits_the_servers_limits(tmp_path, caplog, config):
    with limited(tmp_path, config) as cluster:
        async with in_process(cluster.url("c"), commands=True), plain_sender(cluster, "c") as sender:
            for number in range(30):
                await sender.send({"key": "a", "id": number})
            assert [answer["op"] for answer in await sender.answers(30)] == ["serve"] * 30
    assert "cannot" not in caplog.text


async def test_a_refused_pull_is_logged_and_made_to_fit(tmp_path, caplog, monkeypatch):
    with (
        limited(tmp_path, "jetstream { limits { max_request_batch: 7 } }") as cluster,
        monkeypatch.context() as patch,
    ):
        patch.setattr(feed.Feed, "_fit", lambda *_: None)
        async with in_process(cluster.url("c"), partitions=1), connect(cluster.url("c")) as client:
            await eventually(lambda: "409 Exceeded MaxRequestBatch of 7" in caplog.text, "a warning")
            patch.undo()
            assert (await client.request("a")).served


async def test_a_client_gives_up_on_a_frozen_server_or_no_worker_and_recovers(tmp_path):
    with nats_cluster(1) as cluster:
        url, node = cluster.url("c"), cluster.nodes[0]
        async with in_process(url, partitions=1):
            pass
        async with connect(url, timeout=1) as client:
            with pytest.raises(AnswerError, match="has had no worker for 1 s") as raised:
                await client.request("a")
            assert raised.value.code == "unreachable"
            node.send(signal.SIGSTOP)
            with pytest.raises(AnswerError, match="has not answered for 1 s"):
                await client.request("a")
            node.send(signal.SIGCONT)
            async with in_process(url, partitions=1):
                assert (await client.request("a")).served
