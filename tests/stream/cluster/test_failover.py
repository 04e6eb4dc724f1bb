"""Three NATS nodes, two workers and a standby, with requests in flight while something breaks."""

import signal
import threading
from contextlib import asynccontextmanager, contextmanager
from itertools import count

import anyio
import pytest

from duecache.stream import connect
from duecache.stream.cluster.layout import partition_of

from support.backends import redis_server
from support.nats import eventually, have_shares, nats_cluster, wait_for_shares, workers
from support.origin import Origin, Reply

pytestmark = pytest.mark.asyncio


@pytest.fixture
def cluster():
    with nats_cluster() as nodes:
        yield nodes


@contextmanager
def team(url, *arguments):
    with workers(url, "abc", "--capacity", 400, "--active", 2, *arguments) as running:
        wait_for_shares(running, 2, 2, 0)
        yield running


@asynccontextmanager
async def traffic(cluster, name):
    """Requests go on throughout the block, and every one of them must be served and acknowledged."""
    sent, served = [], []

    async def ask(number):
        answer = await client.request(f"k{number % 300}", within=number % 3)
        served.append((number, answer.served))

    async def keep_asking():
        with asking:
            for number in count():
                sent.append((number, True))
                tasks.start_soon(ask, number)
                await anyio.sleep(0.01)

    asking = anyio.CancelScope()
    with anyio.fail_after(200):
        async with connect(cluster.url(name)) as client, anyio.create_task_group() as tasks:
            tasks.start_soon(keep_asking)
            await eventually(lambda: len(served) > 20, "the first answers")
            yield client
            asking.cancel()
    assert sorted(served) == sent
    await eventually(lambda: cluster.queued(name) == 0, "every message to be acknowledged")


async def shares(running, *sizes):
    await eventually(lambda: have_shares(running, *sizes), f"the workers to own {sizes} partitions")


async def test_the_standby_takes_over_from_a_killed_worker(cluster, name, tmp_path):
    adapter = f"dir://{tmp_path}/{{worker}}/{{partition}}"
    with (
        Origin(lambda key: key.encode()) as origin,
        team(cluster.url(name), "--adapter", adapter, "--origin", origin.url) as (a, b, c),
    ):
        theirs, untouched = a.owned, b.log
        pinned = next(key for n in count() if partition_of(key := f"pin{n}", 4) in theirs)
        async with traffic(cluster, name) as client:
            await client.pin(pinned)
            a.kill()
            await shares([b, c], 2, 2)
            await eventually(lambda: origin.count(pinned) == 2, "the pin to be loaded again")
            assert (await client.request(pinned)).path.startswith(f"{tmp_path}/c/")
        assert c.owned == theirs
        assert "partition" not in b.log.removeprefix(untouched)

        async with traffic(cluster, name):  # A clean stop leaves no error behind either.
            assert (await anyio.to_thread.run_sync(b.stop))["served"] > 0
            await shares([c], 4)


async def test_a_paused_owner_cannot_corrupt_redis(cluster, name):
    """It wakes with an old version in hand, and that load goes on before it can learn of the takeover."""
    gate, objects = threading.Event(), {}
    with redis_server() as redis, Origin(lambda key: objects.get(key, b"filler")) as origin:
        adapter = ["--adapter", f"{redis.url}?namespace=p{{partition}}", "--origin", origin.url]
        with team(cluster.url(name), *adapter, "--timeout", 200) as (a, b, c):
            key = next(key for n in count() if partition_of(key := f"page{n}", 4) in a.owned)
            objects[key] = Reply(b"the old version", gate=gate)
            async with traffic(cluster, name) as client, anyio.create_task_group() as tasks:
                tasks.start_soon(client.request, key)
                await eventually(lambda: origin.count(key), "the load to start")
                a.send(signal.SIGSTOP)
                objects[key] = b"the new version"
                gate.set()
                await shares([b, c], 2, 2)
                await client.request(key)
            before = {name: redis.dump(name) for name in redis.scan_iter()}
            assert redis.get(key) == b"the new version"

            a.send(signal.SIGCONT)
            await shares([a, b, c], 0, 2, 2)
            assert {name: redis.dump(name) for name in redis.scan_iter()} == before
            assert a.process.poll() is None  # It is the standby now.


async def test_nothing_is_lost_with_a_nats_node(cluster, name):
    with team(cluster.url(name)) as running:
        async with traffic(cluster, name) as client:
            node = cluster.leader(f"KV_duecache-{name}-workers")
            node.kill()
            for number in range(20):
                await client.request(f"after{number}")
        await shares(running, 2, 2, 0)
