"""What senders see, on one server."""

import asyncio
import json
import time
from itertools import count

import anyio
import msgpack
import nats
import pytest

from duecache.adapters import MemoryAdapter, open_adapter
from duecache.stream import Adapter, AnswerError, FencedError, connect
from duecache.stream.cluster import acks, feed, layout
from duecache.stream.cluster import client as client_module
from duecache.stream.cluster.layout import partition_of
from duecache.stream.cluster.link import Link
from duecache.stream.model import DuecacheError

from support.nats import eventually, in_process, plain_sender, workers
from support.origin import Origin, Reply

pytestmark = pytest.mark.asyncio


def name_in(partition, prefix="k"):
    return next(name for n in count() if partition_of(name := f"{prefix}{n}", 4) == partition)


def total(worker, field):
    return sum(getattr(stats, field) for stats in worker.stats.values())


async def until(condition):
    with anyio.fail_after(60):
        while not condition():
            await anyio.sleep(0.01)


async def drained(server, name):
    await eventually(lambda: server.queued(name) == 0, "every message to be acknowledged")


class Gated(Adapter):
    def __init__(self):
        self.started, self.gate, self.evicted = anyio.Event(), anyio.Event(), []

    async def load(self, load):
        self.started.set()
        await self.gate.wait()

    async def evict(self, key):
        self.evicted.append(key)


async def test_a_series_stays_together_and_a_bare_key_goes_by_itself(server, name):
    adapters = [MemoryAdapter() for _ in range(4)]
    keys = [f"é *.>/{n}" for n in range(20)]
    async with in_process(server.url(name), adapters.__getitem__), connect(server.url(name)) as client:
        for index, key in enumerate(keys):
            assert (await client.request(key, series=name_in(2), index=index)).served
        await client.request(name_in(1))
    assert [adapter.keys for adapter in adapters] == [set(), {name_in(1)}, set(keys), set()]


async def test_bad_records_get_one_error_and_their_neighbours_are_served(server, name):
    key = name_in(0)
    async with in_process(server.url(name)), plain_sender(server, name) as sender:
        await sender.send(
            {"key": key, "id": "good"},
            b"{not json",
            {"key": key, "id": 3, "weight": -1},
            {"key": name_in(1), "id": 4},
            {"key": ["a list"]},
            {"key": key, "id": 6, "series": {}},
            {"op": "pin", "key": key, "id": 7, "size": -1},
            {"op": "invalidate", "id": 8},
            {"key": key},
        )
        await sender.send(b"", partition=0)
        answers = await sender.answers(9)
        await drained(server, name)
    assert {"op": "serve", "id": "good", "key": key, "late": False} in answers
    errors = [(answer["id"], answer["reason"]) for answer in answers if answer["op"] == "error"]
    expected = [
        (None, "record 2: not valid JSON"),
        (3, "record 3: weight must be 0 or more"),
        (4, "record 4: it belongs to partition 1 of 4, and was sent to 0"),
        (None, "record 5: key must be text"),
        (6, "record 6: series must be text"),
        (7, "record 7: size must be 0 or more"),
        (8, "record 8: the record has no key"),
        (None, "record 1: the message is empty"),
    ]
    for (record_id, reason), (expected_id, start) in zip(errors, expected, strict=True):
        assert record_id == expected_id and reason.startswith(start)


async def test_answers_keep_the_senders_encoding_and_ids(server, name):
    async with (
        in_process(server.url(name)),
        plain_sender(server, name, "one") as one,
        plain_sender(server, name, "two") as two,
    ):
        await one.send(msgpack.packb({"key": 7, "id": 1}), partition=partition_of("7", 4))
        await two.send({"key": "7", "id": 1})
        answer = {"op": "serve", "id": 1, "key": "7", "late": False}
        assert msgpack.unpackb(await one.message()) == json.loads(await two.message()) == answer


async def test_a_request_without_an_id_is_kept_until_it_is_served(server, name):
    first, second = Gated(), Gated()
    async with plain_sender(server, name) as sender:
        async with in_process(server.url(name), lambda _: first, drain=0):
            await sender.send({"key": "a"})
            await first.started.wait()
        assert server.queued(name) == 1
        async with in_process(server.url(name), lambda _: second):
            await second.started.wait()
            assert server.queued(name) == 1
            second.gate.set()
            await drained(server, name)


async def test_thirty_thousand_wait_through_a_handover_and_are_answered_once(server, name):
    """The server's default is to deliver no more than 1,000 unacknowledged messages."""
    url, many = server.url(name), 30_000
    async with plain_sender(server, name) as sender:
        async with in_process(url, partitions=1) as worker:
            for start in range(0, many, 20):
                records = [{"key": "a", "id": start + n, "within": 3600} for n in range(20)]
                await sender.send(*records, partition=0)
            await until(lambda: total(worker, "waiting") == many)
        assert (worker.summary.served, worker.summary.failed, worker.summary.loads) == (0, 0, 0)
        async with in_process(url, partitions=1) as worker:
            await sender.send({"key": "a", "id": many})
            answers = await sender.answers(many + 1)
            await drained(server, name)
    assert sorted(answer["id"] for answer in answers if answer["op"] == "serve") == list(range(many + 1))
    assert worker.summary.loads == 1


def lose_acks(monkeypatch, how_many):
    publish, sent = acks.Acks._publish, count()

    async def lose_the_first(self, subject, reply):
        if next(sent) >= how_many:
            await publish(self, subject, reply)

    monkeypatch.setattr(acks.Acks, "_publish", lose_the_first)


async def test_an_acknowledgement_is_repeated_until_it_arrives(server, name, monkeypatch):
    monkeypatch.setattr(acks, "REPEAT_AFTER", 0.05)
    lose_acks(monkeypatch, 3)
    async with in_process(server.url(name)), connect(server.url(name)) as client:
        await client.request("a")
        await drained(server, name)


async def test_redelivery_neither_repeats_a_waiting_request_nor_an_answered_one(server, name, monkeypatch):
    monkeypatch.setattr(feed, "ACK_WAIT", 0.2)
    monkeypatch.setattr(acks, "REPEAT_AFTER", 3600)
    lose_acks(monkeypatch, 1)
    async with in_process(server.url(name)) as worker, plain_sender(server, name) as sender:
        await sender.send({"key": "now", "id": 0})
        await sender.send({"key": "later", "id": 1, "within": 1.5})
        assert [answer["id"] for answer in await sender.answers(2)] == [0, 1]
        await drained(server, name)
    assert worker.summary.requests == 2


@pytest.mark.parametrize("followers", [0, 1])
async def test_a_delivery_lost_on_the_way_is_fetched_again(server, name, monkeypatch, followers):
    receive, deliveries = feed.Feed._receive, count()

    async def lose_the_second(self):
        message = await receive(self)
        return await receive(self) if message and next(deliveries) == 1 else message

    monkeypatch.setattr(feed.Feed, "_receive", lose_the_second)
    async with in_process(server.url(name)) as worker, plain_sender(server, name) as sender:
        await sender.send({"key": "a", "id": 0, "within": 3600})
        for number in range(1, 2 + followers):
            await sender.send({"key": "a", "id": number})
        assert {answer["id"] for answer in await sender.answers(2 + followers)} == set(range(2 + followers))
        await drained(server, name)
    assert worker.summary.requests == 2 + followers


async def test_time_in_the_stream_counts_against_within(server, name):
    async with in_process(server.url(name)):
        pass
    async with plain_sender(server, name) as sender:
        await sender.send({"key": "a", "id": "missed", "within": 0.1})
        await sender.send({"key": "b", "id": "urgent"})
        await anyio.sleep(0.1)
        async with in_process(server.url(name)) as worker:
            answers = await sender.answers(2)
            assert total(worker, "urgent") == 2
    assert {answer["id"]: answer["late"] for answer in answers} == {"missed": True, "urgent": False}
    assert worker.summary.late == 1


async def test_control_messages_find_a_key_that_came_by_its_series(server, name):
    adapters, key, series = [MemoryAdapter() for _ in range(4)], name_in(0), name_in(3, "s")
    url = server.url(name)
    async with in_process(url, adapters.__getitem__, capacity=4) as worker, connect(url) as client:
        await client.request(key, series=series)
        await client.pin(key)
        assert [stats.pinned for stats in worker.stats.values()] == [1, 0, 0, 1]
        with pytest.raises(AnswerError, match="pinned"):
            await client.request("another", series=series)
        await client.unpin(key)
        await client.invalidate(key)
        assert not any(adapter.keys for adapter in adapters)
        await client.pin(key, series=series)
        assert [adapter.keys for adapter in adapters] == [set(), set(), set(), {key}]


async def test_release_reaches_the_partition_that_served(server, name):
    adapter, url = Gated(), server.url(name)
    adapter.gate.set()
    async with in_process(url, lambda _: adapter, capacity=4, hold=3600), connect(url) as client:
        await client.release(await client.request(name_in(0), series=name_in(3)))
        with anyio.fail_after(60):
            await client.request("next", series=name_in(3))
        await drained(server, name)
    assert adapter.evicted == [name_in(0)]


async def test_pins_outlive_their_owner_unless_refused_or_undone(server, name):
    url, adapter = server.url(name), MemoryAdapter()
    async with in_process(url, capacity=2, partitions=1), connect(url) as client:
        await client.pin("kept")
        await client.pin("undone")
        with pytest.raises(AnswerError, match="pin"):
            await client.pin("refused")
        await client.unpin("undone")
    async with in_process(url, lambda _: adapter, capacity=2, partitions=1) as worker, connect(url) as client:
        await client.request("kept")
        assert (adapter.keys, total(worker, "pinned")) == ({"kept"}, 1)


async def test_a_repeated_pin_or_unpin_does_not_undo_a_later_one(server, name):
    url, adapter = server.url(name), MemoryAdapter()
    async with plain_sender(server, name) as sender:
        async with in_process(url, partitions=1):
            waits = {"key": "keeps its message in the stream", "within": 3600}
            await sender.send({"op": "pin", "key": "a"}, {"op": "unpin", "key": "b"}, waits)
            await sender.send({"op": "unpin", "key": "a", "id": 0}, {"op": "pin", "key": "b", "id": 1})
            await sender.answers(2)
        async with in_process(url, lambda _: adapter, partitions=1) as worker:
            await sender.send({"key": "b", "id": 2})
            await sender.answers(1)
            assert (adapter.keys, total(worker, "pinned"), total(worker, "waiting")) == ({"b"}, 1, 1)


async def test_too_many_pins_are_refused_by_name(server, name, monkeypatch):
    monkeypatch.setattr(Link, "max_bytes", 8192 + 5000)
    async with in_process(server.url(name), partitions=1), connect(server.url(name)) as client:
        await client.pin("a" * 4000)
        with pytest.raises(AnswerError, match="pinned keys are over the limit of 5000 bytes"):
            await client.pin("b" * 4000)
        await client.unpin("a" * 4000)
        await client.pin("b" * 4000)


async def test_a_directory_is_kept_unless_it_has_missed_an_invalidation(server, name, tmp_path):
    url, source = server.url(name), tmp_path / "origin" / "a"
    source.parent.mkdir()

    async def read(worker_name, *, invalidate=False):
        def adapter(partition):
            return open_adapter(f"dir://{tmp_path}/{worker_name}/{partition}", f"file://{source.parent}")

        async with (
            in_process(url, adapter, cache=worker_name, partitions=1) as worker,
            connect(url) as client,
        ):
            if invalidate:
                await client.invalidate("a")
            text = await anyio.Path((await client.request("a")).path).read_text()
        return text, worker.summary.loads

    source.write_text("old")
    assert [await read("one"), await read("two"), await read("one")] == [("old", 1), ("old", 1), ("old", 0)]
    source.write_text("new")
    assert await read("two", invalidate=True) == ("new", 1)
    assert [await read("one"), await read("two"), await read("one")] == [("new", 1), ("new", 0), ("new", 0)]


async def test_a_fenced_owner_answers_nothing(server, name):
    class Fenced(Gated):
        async def load(self, load):
            raise FencedError("somebody else has it")

    async with plain_sender(server, name) as sender:
        with pytest.raises(DuecacheError, match="shares its cache with something else: somebody else has it"):
            async with in_process(server.url(name), lambda _: Fenced()):
                await sender.send({"key": "a", "id": 1})
                await anyio.sleep_forever()
        async with in_process(server.url(name)):
            assert [answer["op"] for answer in await sender.answers(1)] == ["serve"]


async def test_commands_are_published_in_order_with_the_senders_ids(server, name):
    url = server.url(name)
    async with in_process(url, capacity=1, partitions=1, commands=True), plain_sender(server, name) as sender:
        await sender.send({"key": "left for the next owner", "within": 3600})
        for key in "ab":
            await sender.send({"key": key, "id": key.upper()})
            await sender.answers(1)
    async with await nats.connect(f"nats://127.0.0.1:{server.nodes[0].port}") as connection:
        js, stream = connection.jetstream(), f"duecache-{name}-commands"
        stored = [
            await js.get_msg(stream, n + 1) for n in range((await js.stream_info(stream)).state.messages)
        ]
    assert {message.subject for message in stored} == {f"duecache.{name}.command.0"}
    commands = [json.loads(line) for message in stored for line in message.data.splitlines()]
    assert [(command["op"], command["key"], command.get("id")) for command in commands] == [
        ("load", "a", None),
        ("serve", "a", "A"),
        ("evict", "a", None),
        ("load", "b", None),
        ("serve", "b", "B"),
    ]
    assert {command["partition"] for command in commands} == {0}
    assert 0 <= time.time() - commands[0]["fence"] / 1000 + 1 < 300


async def test_the_client_recovers_an_answer_that_it_missed_and_ignores_repeats(server, name, monkeypatch):
    on_echo, echoes = client_module._NatsClient.on_echo, count()

    async def lose_one_and_repeat_the_rest(self, message):
        for _ in range(2 if next(echoes) else 0):
            await on_echo(self, message)

    monkeypatch.setattr(client_module._NatsClient, "on_echo", lose_one_and_repeat_the_rest)
    async with in_process(server.url(name)), connect(server.url(name)) as client:
        assert [(await client.request(key)).id for key in "abc"] == [0, 1, 2]


async def test_a_takeover_does_not_repeat_urgent_requests_for_a_patient_neighbour(server, name):
    async with in_process(server.url(name), partitions=1):
        pass
    async with connect(server.url(name)) as client, anyio.create_task_group() as tasks:
        async with in_process(server.url(name), partitions=1):
            tasks.start_soon(lambda: client.request("patient", within=3600))
            await client.request("urgent")
            await eventually(lambda: server.queued(name) == 1, "the urgent one to be acknowledged")
        async with in_process(server.url(name), partitions=1) as worker:
            await until(lambda: total(worker, "waiting"))
        tasks.cancel_scope.cancel()
    assert worker.summary.requests == 1


async def test_a_full_stream_is_an_error_and_so_is_a_closed_client(server, name, monkeypatch):
    monkeypatch.setattr(layout, "MAX_QUEUED", 1)
    async with in_process(server.url(name), partitions=1), plain_sender(server, name) as sender:
        await sender.send({"key": "a", "within": 3600})
        async with connect(server.url(name)) as client:
            with pytest.raises(AnswerError, match="NATS did not take it: maximum messages exceeded"):
                await client.request("b")
        with pytest.raises(AnswerError, match="the client is closed"):
            await client.request("b")


async def test_a_cancelled_call_is_withdrawn_and_only_by_its_own_sender(server, name):
    url = server.url(name)
    async with in_process(url) as worker, connect(url) as one, connect(url) as two:
        async with anyio.create_task_group() as staying:
            staying.start_soon(lambda: two.request(name_in(0, "stays"), within=3600))  # with the same id
            async with anyio.create_task_group() as leaving:
                leaving.start_soon(lambda: one.request(name_in(0), within=3600))
                await until(lambda: total(worker, "waiting") == 2)
                leaving.cancel_scope.cancel()
            await until(lambda: total(worker, "waiting") == 1)
            await one.request(name_in(0, "stays"))
        await drained(server, name)
        assert total(worker, "resident_objects") == 1


async def test_a_plain_sender_can_ping_and_cancel_and_gets_codes(server, name):
    async with in_process(server.url(name)), plain_sender(server, name) as sender:
        await sender.send(
            {"key": name_in(0), "id": "a", "within": 3600},
            {"op": "cancel", "id": "a"},
            {"op": "cancel", "id": "unknown"},
            {"op": "ping", "id": "b"},
            {"key": name_in(0), "id": "c", "hold": "long"},
            {"key": name_in(1), "id": "d"},
            {"op": "invalidate", "prefix": "", "id": "e"},
        )
        answers = {answer["id"]: answer.get("code", answer["op"]) for answer in await sender.answers(5)}
        await drained(server, name)
    assert answers == {"a": "cancelled", "b": "ok", **dict.fromkeys("cde", "bad_record")}


async def test_a_worker_sends_origin_headers_and_answers_as_a_socket_does(server, name, tmp_path):
    keys, reply = [name_in(n, "film/") for n in range(4)], Reply(b"bytes", headers={"ETag": '"1"'})
    flags = ["--capacity", "1MB", "--adapter", f"dir://{tmp_path}/{{worker}}/{{partition}}", "--hold", 0]
    flags += ["--origin-header", "X-Token: sesame", "--negative-ttl", 600]
    with (
        Origin(dict.fromkeys([*keys, "other"], reply)) as origin,
        workers(server.url(name), "a", *flags, "--origin", origin.url),
    ):
        async with connect(server.url(name)) as client:
            for key in [*keys, "other"]:
                await client.request(key)
            for _ in range(2):
                with pytest.raises(AnswerError) as raised:
                    await client.request("absent")
                assert (raised.value.code, origin.count("absent")) == ("not_found", 1)
            held = await client.request("other", hold=600)
            assert (held.size, held.etag) == (5, '"1"')
            assert await client.invalidate(prefix="film/") == 4
            removing = asyncio.create_task(client.invalidate("other"))
            await anyio.sleep(0.3)
            assert not removing.done()
            await client.release(held)
            assert await removing == 1
    assert {seen.headers["x-token"] for seen in origin.requests} == {"sesame"}
