"""Cancelling, holds, purges and the fields of answers, over a real socket."""

import asyncio
import json
import socket
import struct
from contextlib import asynccontextmanager

import anyio
import pytest

from duecache.stream import Adapter, AdapterError, Pipeline, Settings, Stored
from duecache.stream.address import Address
from duecache.stream.sockets.server import Access, listen

pytestmark = pytest.mark.asyncio


class Origin(Adapter):
    """Keys that start with `slow` wait for `gate`, and a number fails with that status."""

    def __init__(self):
        self.gate, self.loads = anyio.Event(), []

    async def load(self, load):
        self.loads.append(load.key)
        if load.key.startswith("slow"):
            await self.gate.wait()
        if load.key.isdigit():
            raise AdapterError("refused", retry=False, status=int(load.key))
        return Stored(load.key, size=5, headers={"etag": '"caf\udce9"', "content-type": "text/plain"})

    async def evict(self, key):
        pass


class Client:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    def send(self, *records):
        self.writer.write(b"".join(json.dumps(record).encode() + b"\n" for record in records))

    async def ask(self, *records):
        self.send(*records)
        with anyio.fail_after(30):
            return json.loads(await self.reader.readline())

    def reset(self):
        self.writer.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
        )
        self.writer.transport.abort()


@asynccontextmanager
async def serving(capacity=1000, **settings):
    """A pipeline, its adapter and two clients."""
    adapter = Origin()
    async with (
        Pipeline(Settings(capacity, drain=0, **settings), adapter) as pipeline,
        listen(pipeline, [Address("127.0.0.1", 0)], Access()) as (address,),
    ):
        clients = [Client(*await asyncio.open_connection(address.host, address.port)) for _ in range(2)]
        yield pipeline, adapter, *clients
        await pipeline.stop()
        for client in clients:
            client.writer.close()


async def until(condition):
    with anyio.fail_after(30):
        while not condition():
            await anyio.sleep(0.005)


async def test_answers_describe_the_object_or_have_a_code():
    async with serving("100B") as (pipeline, _, client, _):
        described = {"size": 5, "etag": r'"caf\udce9"', "content_type": "text/plain"}
        assert (
            await client.ask({"key": "a", "id": 1})
            == {"op": "serve", "id": 1, "key": "a", "late": False} | described
        )
        for record, code in [
            ({"key": "404"}, "not_found"),
            ({"key": "403", "op": "pin"}, "forbidden"),
            ({"key": "500"}, "origin"),
            ({"key": "b", "size": 101}, "too_large"),
            *(({"key": "b", "hold": hold}, "bad_record") for hold in (-1, "1", True, 1e9)),
            *(({"op": "invalidate", "prefix": prefix}, "bad_record") for prefix in ("", [], "x" * 5000)),
            ({"op": "invalidate", "prefix": "a", "key": "a"}, "bad_record"),
        ]:
            assert (await client.ask(record | {"id": 2}))["code"] == code
        assert await client.ask({"op": "ping", "id": 3}) == {"op": "ok", "id": 3}
        await pipeline.stop()
        assert (await client.ask({"key": "a", "id": 4}))["code"] == "stopping"


async def test_a_cancel_reaches_only_the_senders_own_request():
    async with serving(wait="always") as (pipeline, adapter, first, second):
        second.send({"key": "b", "id": 1, "within": 3600})
        answer = await first.ask({"key": "a", "id": 1, "within": 3600}, *[{"op": "cancel", "id": 1}] * 2)
        assert (answer["id"], answer["code"]) == (1, "cancelled")
        assert (await second.ask({"key": "b", "id": 2}))["id"] == 1
        assert adapter.loads == ["b"] and not pipeline.stats.waiting


@pytest.mark.parametrize("op", ["release", "cancel"])
async def test_a_request_has_its_own_hold(op):
    async with serving(1, hold=0) as (_, adapter, client, _):
        await client.ask({"key": "a", "id": 1, "hold": 600})
        client.send({"key": "b", "id": 2})
        await anyio.sleep(0.1)
        assert adapter.loads == ["a"]
        assert (await client.ask({"op": op, "id": 1}))["id"] == 2


async def test_an_invalidation_counts_the_copies_that_went():
    async with serving() as (pipeline, _, client, _):
        for key in ("film/1", "film/2", "films", "other"):
            await client.ask({"key": key, "id": 1, "hold": 0})
        for named, removed in [
            ({"prefix": "film/"}, 2),
            ({"prefix": "film/"}, 0),
            ({"key": "films"}, 1),
            ({"key": "x"}, 0),
        ]:
            answer = await client.ask({"op": "invalidate", "id": 2} | named)
            assert answer == {"op": "ok", "id": 2, "removed": removed} | named
        pipeline.spellings = lambda text, prefix: [text.lower(), text.lower(), text]
        assert (await client.ask({"op": "invalidate", "id": 3, "key": "OTHER"}))["removed"] == 1


@pytest.mark.parametrize("leaves", ["reset", "half-closed"])
async def test_only_a_client_that_has_gone_loses_its_loads_and_never_those_without_an_id(leaves):
    async with serving(concurrency=2) as (pipeline, adapter, client, _):
        client.send(*({"key": f"slow{n}", "id": n} for n in range(100)), {"key": "slow, no id"})
        await until(lambda: pipeline.stats.waiting == 101)
        if leaves == "reset":
            client.reset()
            await until(lambda: pipeline.stats.waiting == 1)
        else:
            client.writer.write_eof()
            await anyio.sleep(0.05)
        adapter.gate.set()
        await until(lambda: not pipeline.stats.waiting)
        assert len(adapter.loads) == (3 if leaves == "reset" else 101) and "slow, no id" in adapter.loads


async def test_hits_are_answered_while_a_flood_is_held_back():
    async with serving(max_windows=600) as (pipeline, _, flood, other):
        await other.ask({"key": "hot", "id": 0})
        flood.send(*({"key": f"slow{n}", "id": n} for n in range(3000)))
        await until(lambda: pipeline.congested)
        for number in range(3):
            assert (await other.ask({"key": "hot", "id": number}))["op"] == "serve"
            assert (await pipeline.request("hot")).served
        assert pipeline.stats.waiting < 1000
