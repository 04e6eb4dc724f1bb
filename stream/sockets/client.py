"""The async client.

One task owns the connection. Callers only add to a buffer, so a cancelled call never leaves half a record on
the wire. Every message is harmless when it is repeated, so what is unanswered when a connection ends is sent
again on the next.
"""

import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, cast

import anyio
import msgpack
from anyio.abc import ByteStream

from ..address import Address
from ..model import UsageError, shown
from ..pipeline.requester import UNREACHABLE, AnswerError, Requester
from ..pipeline.tasks import task_group
from .connection import GONE

_TIMEOUT = 10.0
_PINGS = 4  # in a silence that lasts the whole timeout
_PING = msgpack.packb({"op": "ping", "id": -1})
_BETWEEN_TRIES = 0.1


@asynccontextmanager
async def connect(
    url: str, *, token: str | None = None, tls: ssl.SSLContext | None = None, timeout: float | None = None
) -> AsyncIterator[Requester]:
    """A client of the cache at `tcp://HOST:PORT`, `tls://HOST:PORT`, `unix:///PATH` or `nats://HOST/NAME`.

    `tls` says whom to trust, if not the system's authorities. Raises OSError if nothing listens there.
    A connection that is lost later is made again. Calls raise AnswerError once the cache has given no sign of
    life for `timeout` seconds: 10 by default. NATS keeps requests for the next worker, so there the default
    is to wait.
    """
    if timeout is not None and not timeout > 0:
        raise UsageError(f"timeout must be above 0 seconds, not {shown(timeout)}")
    if url.startswith(("nats://", "nats+tls://")):
        from ..cluster.client import connect_nats
        from ..cluster.link import Location

        async with connect_nats(Location.parse(url, token, tls), timeout) as through_nats:
            yield through_nats
        return
    timeout = timeout or _TIMEOUT
    dial = partial(_dial, Address.from_url(url), tls, timeout)
    client, stream = _SocketClient(dial, token, timeout), await dial()
    async with task_group() as tasks:
        tasks.start_soon(client.run, stream)
        try:
            if token is not None:
                await client._call({"token": token})
            yield client
        finally:
            client.close()
            with anyio.move_on_after(1):  # for a last `release` or `cancel`
                await client.ended.wait()
            tasks.cancel_scope.cancel()


async def _dial(address: Address, tls: ssl.SSLContext | None, timeout: float) -> ByteStream:
    with anyio.move_on_after(timeout):
        if address.path is not None:
            return await anyio.connect_unix(address.path)
        if not address.tls and tls is None:
            return await anyio.connect_tcp(address.host, address.port)
        context = tls or ssl.create_default_context()
        return await anyio.connect_tcp(
            address.host, address.port, ssl_context=context, tls_standard_compatible=False
        )
    raise TimeoutError(f"{address} has not answered for {timeout:g} s")


@dataclass(slots=True)
class _Asked:
    message: dict[str, Any]
    at: float
    give_up: float | None = None
    """Set while it waits for a connection that works."""

    def slack(self) -> float:
        """The seconds that are left of its window."""
        if "deadline" in self.message:
            return max(0.0, float(self.message["deadline"]) - time.time())
        within: float = self.message.get("within", inf if "delay" in self.message else 0.0)
        return max(0.0, within - (time.monotonic() - self.at))

    def again(self) -> dict[str, Any]:
        return {**self.message, "within": self.slack()} if "within" in self.message else self.message


class _Lost(Exception):
    """The connection has ended, and another may do better."""


class _SocketClient(Requester):
    def __init__(self, dial: Callable[[], Awaitable[ByteStream]], token: str | None, timeout: float) -> None:
        super().__init__()
        self.ended = anyio.Event()
        self._dial, self._token, self._timeout = dial, token, timeout
        self._asked: dict[int, _Asked] = {}
        self._unsent = bytearray()
        self._news = anyio.Event()
        self._silences = 0
        self._closed = False

    async def _send(self, message: dict[str, Any]) -> None:
        if self._closed:
            raise AnswerError("the client is closed", UNREACHABLE)
        self._post(msgpack.packb(message))
        if message.get("op") != "release":
            self._asked[message["id"]] = _Asked(message, time.monotonic())

    def _withdraw(self, call_id: int) -> None:
        self._asked.pop(call_id, None)
        self._post(msgpack.packb({"op": "cancel", "id": call_id}))

    def _receive(self, answer: dict[str, Any]) -> None:
        self._asked.pop(answer["id"], None)
        super()._receive(answer)

    def _post(self, data: bytes) -> None:
        if not self._unsent:
            self._news.set()
        self._unsent += data

    def close(self) -> None:
        for call_id in [call_id for call_id, asked in self._asked.items() if "op" not in asked.message]:
            self._withdraw(call_id)
        self._fail(self._calls, AnswerError("the client is closed", UNREACHABLE))
        self._closed = True
        self._news.set()

    async def run(self, first: ByteStream) -> None:
        """Converse on one connection after another. A new one is made only when a call needs it."""
        stream: ByteStream | None = first
        while stream is not None or not self._closed:
            try:
                await self._converse(stream or await self._reconnect())
            except* AnswerError as final:
                self._fail(self._asked, cast(AnswerError, final.exceptions[0]))
            except* _Lost as lost:
                if self._fail_impatient(str(lost.exceptions[0])):
                    await anyio.sleep(_BETWEEN_TRIES)
            stream = None
            while not (self._asked or self._closed):
                self._unsent.clear()  # Holds and requests have ended with their connection.
                await self._wait_for_news()
        self.ended.set()

    async def _wait_for_news(self) -> None:
        self._news = anyio.Event()
        await self._news.wait()

    async def _reconnect(self) -> ByteStream:
        try:
            stream = await self._dial()
        except TimeoutError as error:
            raise AnswerError(str(error), UNREACHABLE) from None
        except GONE as error:
            raise _Lost(f"the connection was closed, and cannot be made again: {error}") from None
        messages = [asked.again() for asked in self._asked.values()]
        if self._token is not None and not (messages and "token" in messages[0]):
            messages.insert(0, {"token": self._token})
        self._unsent[:] = b"".join(map(msgpack.packb, messages))
        return stream

    def _fail_impatient(self, why: str) -> bool:
        """Each call gets one more try, and further ones within its window. Returns whether any has had it."""
        now, tried = time.monotonic(), False
        for call_id, asked in list(self._asked.items()):
            tried |= asked.give_up is not None
            if asked.give_up is None:
                asked.give_up = now + min(asked.slack(), self._timeout)
            elif asked.give_up <= now:
                self._fail([call_id], AnswerError(why, UNREACHABLE))
        return tried

    async def _converse(self, stream: ByteStream) -> None:
        """Returns when the client is closed. Raises _Lost, or AnswerError if to try again is of no use."""
        try:
            async with task_group() as tasks:
                tasks.start_soon(self._read, stream)
                tasks.start_soon(self._listen_for_life)
                while self._unsent or not self._closed:
                    if not self._unsent:
                        await self._wait_for_news()
                        continue
                    data = bytes(self._unsent)
                    self._unsent.clear()
                    with suppress(*GONE):  # `_read` sees that too, and may learn why.
                        await stream.send(data)
                tasks.cancel_scope.cancel()
        finally:
            await anyio.aclose_forcefully(stream)

    async def _read(self, stream: ByteStream) -> None:
        answers, proven = msgpack.Unpacker(), False
        refusal: AnswerError | None = None
        try:
            while True:
                answers.feed(await stream.receive())
                self._silences = 0
                for answer in answers:
                    if answer["id"] is None:  # An error about the connection as a whole.
                        refusal = AnswerError(answer["reason"], answer.get("code"))
                    elif not proven:
                        proven = True
                        for asked in self._asked.values():
                            asked.give_up = None
                    self._receive(answer)
        except GONE:
            raise refusal or _Lost("the connection was closed") from None
        except (ValueError, TypeError, KeyError, msgpack.UnpackException):
            raise AnswerError("the other end is not a duecache socket", UNREACHABLE) from None

    async def _listen_for_life(self) -> None:
        """A request may wait for hours, so only an unanswered ping shows that the server is frozen.

        Silences are counted rather than timed, so a pause of this process is not held against the server.
        """
        self._silences = 0
        while self._silences <= _PINGS:
            if self._silences:
                self._post(_PING)
            await anyio.sleep(self._timeout / (_PINGS + 1))
            self._silences = self._silences + 1 if self._calls else 0
        raise AnswerError(f"the cache has not answered for {self._timeout:g} s", UNREACHABLE)
