import asyncio
import json
import socket
import ssl
import subprocess
from contextlib import asynccontextmanager

import anyio
import msgpack
import pytest

from duecache.adapters import MemoryAdapter
from duecache.stream import AnswerError, Pipeline, Settings, UsageError, connect
from duecache.stream.address import Address
from duecache.stream.sockets import connection
from duecache.stream.sockets.server import Access, listen

from support.servers import need

pytestmark = pytest.mark.asyncio
either_encoding = pytest.mark.parametrize("packed", [False, True], ids=["json", "msgpack"])


@asynccontextmanager
async def serving(url="tcp://127.0.0.1:0", capacity=10, log=None, **access):
    async with (
        Pipeline(Settings(capacity, wait="always"), MemoryAdapter(), log=log) as pipeline,
        listen(pipeline, [Address.from_url(url)], Access(**access)) as (address,),
    ):
        yield pipeline, address
        await pipeline.stop()


def encode(records, packed):
    one = msgpack.packb if packed else lambda record: json.dumps(record).encode() + b"\n"
    return b"".join(record if isinstance(record, bytes) else one(record) for record in records)


def decode(data, packed):
    if not packed:
        return [json.loads(line) for line in data.splitlines()]
    unpacker = msgpack.Unpacker()
    unpacker.feed(data)
    return list(unpacker)


async def exchange(address, records, packed=False):
    """Send everything, half-close, and read to the end."""
    reader, writer = await asyncio.open_connection(address.host, address.port)
    writer.write(encode(records, packed))
    writer.write_eof()
    data = await reader.read()
    writer.close()
    return decode(data, packed)


@either_encoding
async def test_every_request_with_an_id_is_answered_once_after_a_half_close(packed):
    records = [{"key": f"k{n % 70}", "within": n % 3 / 10, "id": n if n % 4 else None} for n in range(3000)]
    async with serving() as (pipeline, address):
        answers = await exchange(address, records, packed)
    assert sorted(answer["id"] for answer in answers) == [n for n in range(3000) if n % 4]
    assert all(answer["op"] == "serve" and answer["key"] == f"k{answer['id'] % 70}" for answer in answers)
    assert pipeline.stats.summary.served == 3000


@either_encoding
async def test_a_bad_record_is_named_and_counted_and_costs_no_other(packed):
    records = [{"key": "a", "id": 1}, {"key": "b", "id": "x", "weight": -1}, [], {"key": "a", "id": 2}]
    async with serving() as (pipeline, address):
        answers = {answer["id"]: answer for answer in await exchange(address, records, packed)}
    assert answers[1] == {"op": "serve", "id": 1, "key": "a", "late": False} and answers[2]["op"] == "serve"
    assert answers["x"] == {
        "op": "error",
        "id": "x",
        "code": "bad_record",
        "reason": "record 2: weight must be 0 or more, not -1",
    }
    assert answers[None]["reason"].startswith("record 3: ")
    assert pipeline.stats.summary.rejected == 2


@pytest.mark.parametrize(
    ("packed", "data"),
    [
        (False, b'{"key": "' + b"x" * (3 << 20) + b'"}\n'),
        (False, b'{"key": "a", "x": ' + b"[" * 100_000 + b"]" * 100_000 + b"}\n"),
        (True, b"\x81\xa3key\xdb\x80\x00\x00\x00"),
        (True, b"\x82\xa3key\xa1a\xa1x" + b"\x91" * 100_000 + b"\x01"),
    ],
    ids=["long line", "deep json", "2 GiB header", "deep msgpack"],
)
async def test_a_record_past_a_limit_is_refused_and_others_are_still_answered(packed, data):
    async with serving() as (_, address):
        answers = await exchange(address, [{"key": "before", "id": 1, "within": 0.3}, data], packed)
        assert {answer["id"]: answer["op"] for answer in answers} == {None: "error", 1: "serve"}
        assert "limit" in next(answer["reason"] for answer in answers if answer["id"] is None)
        assert (await exchange(address, [{"key": "after", "id": 1}]))[0]["op"] == "serve"


async def test_control_messages():
    records = [
        *({"op": "pin", "key": key, "id": f"pin {key}"} for key in "abc"),
        {"key": "c", "id": "crowded out"},
        {"op": "unpin", "key": "a", "id": "unpin"},
        {"op": "invalidate", "key": "unknown", "id": "invalidate"},
        {"op": "invalidate", "id": "no key"},
        {"op": "release", "id": "never answered"},
        {"op": "28", "key": "b", "id": "a column"},
    ]
    async with serving(capacity=2) as (_, address):
        answers = {answer["id"]: answer for answer in await exchange(address, records)}
    assert "pinned keys take 2 of 2 objects" in answers["crowded out"]["reason"]
    del answers["pin a"]  # Unpinned at once: it may or may not have been loaded first.
    assert {name: answer["op"] for name, answer in answers.items()} == {
        "pin b": "ok",
        "pin c": "error",
        "crowded out": "error",
        "unpin": "ok",
        "invalidate": "ok",
        "no key": "error",
        "a column": "serve",
    }


async def test_a_deadline_already_past_means_now_and_is_counted():
    async with serving() as (pipeline, address):
        answers = await exchange(address, [{"key": "a", "id": 1, "deadline": 5}, {"key": "b", "id": 2}])
    assert [answer["late"] for answer in answers] == [False, False]
    assert (pipeline.stats.urgent, pipeline.stats.expired) == (2, 1)


async def test_the_live_log_numbers_answers_across_connections():
    log = []
    async with serving(log=log.append) as (_, address):
        for _ in range(2):
            await exchange(address, [{"key": "a", "id": 7}, {"key": "a"}])
    assert [(line["op"], line.get("id"), line.get("seq")) for line in log] == [
        ("load", None, None),
        *[("serve", name, seq) for seq, name in enumerate([7, 1, 7, 1])],
    ]


async def test_a_client_that_does_not_read_delays_nobody_and_is_told_the_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(connection, "PATIENCE", 1.0)
    async with serving(f"unix://{tmp_path}/s", max_unsent=10_000) as (pipeline, address):
        deaf = await anyio.connect_unix(address.path)
        sending = asyncio.create_task(deaf.send(encode([{"key": "k" * 4000, "id": 1}] * 3000, False)))
        async with connect(str(address)) as client:
            assert (await client.request("other")).served
        await sending
        data = b"".join([chunk async for chunk in deaf])
        await deaf.aclose()
    assert "over the limit of 10000 bytes" in decode(data, False)[-1]["reason"]
    assert pipeline.stats.summary.requests < 1000


async def test_a_sender_without_ids_need_never_read_even_if_its_records_are_bad(tmp_path):
    async with serving(f"unix://{tmp_path}/s", max_unsent=1000) as (pipeline, address):
        async with await anyio.connect_unix(address.path) as deaf:
            await deaf.send(b"nonsense\n" * 10_000 + b'{"key": "last"}\n')
            while not pipeline.stats.summary.served:
                await anyio.sleep(0.01)
        assert pipeline.stats.summary.rejected == 10_000


async def test_a_vanished_client_frees_its_connection():
    async with serving() as (pipeline, address):
        with socket.create_connection((address.host, address.port)) as gone:
            gone.sendall(encode([{"key": f"k{n}", "id": n, "within": n / 100} for n in range(30)], False))
        while pipeline.stats.summary.requests < 30 or pipeline.stats.connections:
            await anyio.sleep(0.01)
        assert not pipeline.stats.waiting
        assert (await exchange(address, [{"key": "a", "id": 1}]))[0]["op"] == "serve"


@either_encoding
async def test_the_limit_on_connections_is_named(packed):
    async with serving(max_connections=1) as (_, address), connect(str(address)) as first:
        await first.request("a")
        (refusal,) = await exchange(address, [{"key": "a", "id": 1}], packed)
        assert refusal == {
            "op": "error",
            "id": None,
            "code": "overloaded",
            "reason": "over the limit of 1 connections",
        }
        assert (await first.request("a")).served


async def test_a_token_is_required_and_may_ride_on_the_first_request():
    async with serving(token="sésame") as (pipeline, address):
        for first in ({"key": "a", "id": 1}, {"key": "a", "id": 1, "token": "sesame"}, b"junk\n"):
            (refusal,) = await exchange(address, [first, {"key": "a", "id": 2, "token": "sésame"}])
            assert refusal["op"] == "error" and "token" in refusal["reason"]
        with pytest.raises(AnswerError, match="token is wrong"):
            async with connect(str(address), token="no"):
                pass
        assert pipeline.stats.summary.requests == 0
        assert (await exchange(address, [{"key": "a", "id": 1, "token": "sésame"}]))[0]["op"] == "serve"
        async with connect(str(address), token="sésame") as client:
            assert (await client.request("a")).served


async def test_tls(tmp_path):
    pem = tmp_path / "cert.pem"
    subprocess.run(
        [
            *(
                need("openssl", "openssl"),
                "req",
                "-x509",
                "-newkey",
                "rsa:2048",
                "-nodes",
                "-subj",
                "/CN=test",
            ),
            *("-addext", "subjectAltName=IP:127.0.0.1", "-keyout", tmp_path / "key.pem", "-out", pem),
        ],
        check=True,
        capture_output=True,
    )
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(pem, tmp_path / "key.pem")
    async with serving(tls=context) as (pipeline, address):
        with pytest.raises(ssl.SSLCertVerificationError):
            async with connect(str(address)):
                pass
        with pytest.raises(AnswerError):
            async with connect(f"tcp://{address.host_port}") as plain:
                await plain.request("plain")
        async with connect(str(address), tls=ssl.create_default_context(cafile=pem)) as client:
            answers = await asyncio.gather(*(client.request(f"k{n}" * 100) for n in range(2000)))
    assert all(answer.served for answer in answers) and pipeline.stats.summary.requests == 2000


async def test_the_client_does_everything_and_fails_cleanly_when_the_server_goes(tmp_path):
    stop, started = anyio.Event(), anyio.Event()
    url = f"unix://{tmp_path}/s"

    async def server():
        async with serving(url):
            started.set()
            await stop.wait()

    running = asyncio.create_task(server())
    await started.wait()
    async with connect(url) as client:
        await client.pin("p")
        await client.unpin("p")
        await client.invalidate("p")
        await client.release(await client.request("a", within=0.05, series="s", index=1))
        waiting = asyncio.create_task(client.request("b", within=3600))
        await anyio.wait_all_tasks_blocked()
        await client.request("a")
        stop.set()
        assert (await waiting).served
        with pytest.raises(AnswerError):
            await client.request("c")
    await running
    assert not (tmp_path / "s").exists()


async def test_an_address_in_use_is_refused(tmp_path):
    for url in ("tcp://127.0.0.1:0", f"unix://{tmp_path}/s"):
        async with serving(url) as (_, address):
            with pytest.raises(UsageError, match="cannot listen"):
                async with serving(str(address)):
                    pass
            async with connect(str(address)) as client:
                assert (await client.request("a")).served
