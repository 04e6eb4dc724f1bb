"""One client's conversation.

Answers go into a buffer that the connection's own task writes out, so a slow client delays nobody else.
When that buffer is over its limit we stop reading from the client, and if the client then takes nothing
for a while it gets an error and is cut off. When answers can no longer be delivered, the
requests that wait for one are cancelled.
"""

import asyncio
import hmac
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import anyio
from anyio.abc import ByteStream
from anyio.streams.tls import TLSStream

from ..pipeline.adapter import Code
from ..pipeline.messages import Inbox, Message
from ..pipeline.pipeline import Pipeline
from ..wire.decoder import Decoder, Unreadable
from ..wire.records import CONTROL_OPS, id_if_sound

GONE = (anyio.BrokenResourceError, anyio.ClosedResourceError, anyio.EndOfStream, OSError)

_BATCH = 256  # Records taken before the backlog is looked at again.
_TURN = 2 * _BATCH  # Records taken before other connections get a turn, as they do in `receive`.
_WRITE_BYTES = 1 << 16
_LULL = 0.25  # After this many seconds of silence, no more input is on its way.
PATIENCE = 10.0  # Seconds allowed for a token, and for reading anything from a full buffer.

NewInbox = Callable[[str, Callable[[Message], None]], Inbox]


class Connection:
    def __init__(
        self,
        pipeline: Pipeline,
        inbox: NewInbox,
        stream: ByteStream,
        name: str,
        token: str | None,
        max_unsent: int,
    ) -> None:
        self._pipeline, self._stream, self._token, self._max_unsent = pipeline, stream, token, max_unsent
        self._decoder = Decoder()
        self._sender = inbox(name, self._queue)
        self._unsent = bytearray()
        self._news = asyncio.Event()
        self._reading = anyio.CancelScope()
        self._tasks = anyio.create_task_group()
        self._greeted = False
        self._closing = False
        self._input_ended = self._output_ended = False
        self._muted = False  # No further answer will be sent.
        self._overfull = False
        self._last_write = 0.0

    async def run(self) -> None:
        """Converse until the client has sent all it will and has all its answers."""
        async with self._tasks:
            self._tasks.start_soon(self._write)
            if self._token is not None:
                self._reading.deadline = anyio.current_time() + PATIENCE
            complete = False
            try:
                with self._reading:
                    complete = await self._read()
            except GONE:
                self._mute()
            self._input_ended = True
            self._news.set()
            if not complete:
                await self._discard_input()

    def wind_down(self) -> None:
        """Answer what the client has already sent, and close."""
        self._closing = True
        self._reading.deadline = anyio.current_time() + _LULL

    async def refuse(self, reason: str) -> None:
        """Send one error in place of `run`."""
        with anyio.move_on_after(_LULL), suppress(*GONE):
            self._decoder.feed((await self._stream.receive())[:1])  # to learn its encoding
        self._cut_off(None, "overloaded", reason)
        await self.run()

    async def _read(self) -> bool:
        """True if the client ended its input, false if we did."""
        decoder, ended = self._decoder, False
        while not (ended or decoder.broken or self._reading.cancel_called):
            try:
                records = decoder.feed(await self._stream.receive())
            except anyio.EndOfStream:
                records, ended = decoder.close(), True
            if records and not self._greeted and not self._greet(records):
                return False
            for start in range(0, len(records), _BATCH):
                batch = records[start : start + _BATCH]
                if self._muted:
                    batch = [record for record in batch if _needs_no_answer(record)]
                self._sender.take_all(batch)
                if self._closing:
                    self.wind_down()
                if self._sender.crowding or (start + _BATCH) % _TURN == 0:
                    await self._pipeline.keep_pace(self._sender)
                while self._overfull:
                    await anyio.sleep(0.01)
        return ended

    def _greet(self, records: list[dict[str, Any] | Unreadable]) -> bool:
        """Check the token in the first record, and take that record away if it is nothing more."""
        first: Mapping[str, Any] = records[0] if isinstance(records[0], dict) else {}
        token, record_id = first.get("token"), id_if_sound(first)
        if self._token is not None and not (
            isinstance(token, str) and hmac.compare_digest(_bytes(token), _bytes(self._token))
        ):
            self._pipeline.counters.summary.rejected += 1
            self._pipeline.counters.failures["forbidden"] += 1
            reason = "the token is wrong" if token else 'the first record must carry a "token"'
            self._cut_off(record_id, "forbidden", reason)
            return False
        self._greeted = True
        self._reading.deadline = float("inf")
        if token is not None and first.keys() <= {"token", "id"}:
            del records[0]
            if record_id is not None:
                self._queue({"op": "ok", "id": record_id})
        return True

    async def _watch_full_buffer(self) -> None:
        since = anyio.current_time()
        while len(self._unsent) > self._max_unsent:
            if anyio.current_time() > max(since, self._last_write) + PATIENCE:
                self._cut_off(
                    None, "overloaded", f"unsent answers are over the limit of {self._max_unsent} bytes"
                )
                return
            await anyio.sleep(0.01)
        self._overfull = False

    def _cut_off(self, record_id: Any, code: Code, reason: str) -> None:
        self._unsent += self._decoder.encode({"op": "error", "id": record_id, "code": code, "reason": reason})
        self._mute()
        self._reading.cancel()
        self._tasks.cancel_scope.deadline = anyio.current_time() + PATIENCE

    def _mute(self) -> None:
        self._muted = True
        self._sender.abandon()

    def _queue(self, message: Message) -> None:
        unsent = self._unsent
        # A sender that asks for no answers need never read, so its errors must not fill the buffer.
        if self._muted or (message["id"] is None and len(unsent) > self._max_unsent // 2):
            return
        if not unsent:
            self._news.set()
        unsent += self._decoder.encode(message)
        if len(unsent) > self._max_unsent and not self._overfull:
            self._overfull = True
            self._tasks.start_soon(self._watch_full_buffer)

    async def _write(self) -> None:
        unsent = self._unsent
        try:
            while unsent or not (self._input_ended and (self._muted or not self._sender.pending)):
                if unsent:
                    data = bytes(unsent[:_WRITE_BYTES])
                    del unsent[:_WRITE_BYTES]
                    await self._stream.send(data)
                    self._last_write = anyio.current_time()
                else:
                    self._news.clear()
                    await self._news.wait()
            if not isinstance(self._stream, TLSStream):  # TLS cannot close one direction.
                await self._stream.send_eof()
        except GONE:
            pass
        finally:
            self._output_ended = True
            self._mute()
            unsent.clear()

    async def _discard_input(self) -> None:
        """Closing with input unread would reset the connection, and could destroy our last answers."""
        with anyio.CancelScope() as lingering, suppress(*GONE):
            while True:
                with anyio.move_on_after(_LULL) as lull:
                    await self._stream.receive()
                if self._output_ended and lull.cancelled_caught:
                    return
                if self._output_ended:
                    lingering.deadline = min(lingering.deadline, anyio.current_time() + PATIENCE)


def _needs_no_answer(record: dict[str, Any] | Unreadable) -> bool:
    """Whether a record is of use although its sender has gone."""
    return isinstance(record, dict) and (record.get("id") is None or record.get("op") in CONTROL_OPS)


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
