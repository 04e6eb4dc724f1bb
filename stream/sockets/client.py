"""The async client."""

import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import anyio
import msgpack
from anyio.abc import ByteStream

from ..address import Address
from ..pipeline.requester import AnswerError, Requester
from ..pipeline.tasks import task_group
from .connection import GONE


@asynccontextmanager
async def connect(
    url: str, *, token: str | None = None, tls: ssl.SSLContext | None = None
) -> AsyncIterator[Requester]:
    """A client of the cache at `tcp://HOST:PORT`, `tls://HOST:PORT` or `unix:///PATH`.

    `tls` says whom to trust, if not the system's authorities. Raises OSError if nothing listens there. The
    client does not reconnect: once the connection is lost, every call raises AnswerError.

    `nats://HOST:PORT/NAME` is a cache that workers run. That client reconnects, and its calls go on waiting.
    """
    if url.startswith(("nats://", "nats+tls://")):
        from ..cluster.client import connect_nats
        from ..cluster.link import Location

        async with connect_nats(Location.parse(url, token, tls)) as through_nats:
            yield through_nats
        return
    address = Address.from_url(url)
    stream: ByteStream
    if address.path is not None:
        stream = await anyio.connect_unix(address.path)
    elif address.tls or tls is not None:
        context = tls or ssl.create_default_context()
        stream = await anyio.connect_tcp(
            address.host, address.port, ssl_context=context, tls_standard_compatible=False
        )
    else:
        stream = await anyio.connect_tcp(address.host, address.port)
    client = _SocketClient(stream)
    async with stream, task_group() as reader:
        reader.start_soon(client.read_answers)
        async with task_group() as writer:
            writer.start_soon(client.write_messages)
            try:
                if token is not None:
                    await client._call({"token": token})
                yield client
            finally:
                client.close()
                writer.cancel_scope.deadline = anyio.current_time() + 1  # for a last `release`
        reader.cancel_scope.cancel()


class _SocketClient(Requester):
    def __init__(self, stream: ByteStream) -> None:
        super().__init__()
        self._stream = stream
        self._outgoing, self._unsent = anyio.create_memory_object_stream[bytes](1024)
        self._lost: str | None = None

    async def read_answers(self) -> None:
        answers, why = msgpack.Unpacker(), "the connection was closed"
        try:
            while True:
                answers.feed(await self._stream.receive())
                for answer in answers:
                    if answer["id"] is None:  # An error about the connection as a whole.
                        why = answer["reason"]
                    self._receive(answer)
        except GONE:
            pass
        except (ValueError, TypeError, KeyError, msgpack.UnpackException):
            why = "the other end is not a duecache socket"
        self._lose(why)

    async def _send(self, message: dict[str, Any]) -> None:
        if self._lost is not None:
            raise AnswerError(self._lost)
        await self._outgoing.send(msgpack.packb(message))

    async def write_messages(self) -> None:
        """The only writer, so that a caller's cancellation never leaves half a record on the wire."""
        with self._unsent:
            async for data in self._unsent:
                waiting = self._unsent.statistics().current_buffer_used
                batch = data + b"".join(self._unsent.receive_nowait() for _ in range(waiting))
                with suppress(*GONE):  # `read_answers` sees that too, and may learn why.
                    await self._stream.send(batch)

    def close(self) -> None:
        self._outgoing.close()
        self._lose("the client is closed")

    def _lose(self, why: str) -> None:
        self._lost = self._lost or why
        self._fail_all(why)
