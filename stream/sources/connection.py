"""One client's conversation.

Answers go into a buffer that the connection's own task writes out, so a slow client delays nobody else.
When that buffer is over its limit we stop reading from the client, and if the client then takes nothing
for a while it gets an error and is cut off. Its requests stay, as do those of a client that vanishes.
"""

import hmac
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import anyio
from anyio.abc import ByteStream

from ..formats.records import id_of
from ..formats.wire import Decoder, Unreadable
from ..model import RequestError
from ..pipeline.messages import Message
from ..pipeline.pipeline import Pipeline

GONE = (anyio.BrokenResourceError, anyio.ClosedResourceError, anyio.EndOfStream, OSError)

_BATCH = 256  # Records taken before other connections get a turn.
_WRITE_BYTES = 1 << 16
PATIENCE = 10.0  # Seconds allowed for a token, and for reading anything from a full buffer.


class Connection:
    def __init__(
        self, pipeline: Pipeline, stream: ByteStream, name: str, token: str | None, max_unsent: int
    ) -> None:
        self._pipeline, self._stream, self._token, self._max_unsent = pipeline, stream, token, max_unsent
        self._decoder = Decoder()
        self._sender = pipeline.sender(name, self._queue)
        self._unsent = bytearray()
        self._news = anyio.Event()
        self._reading = anyio.CancelScope()
        self._greeted = False
        self._input_ended = False
        self._muted = False  # No further answer will be sent.
        self._last_write = 0.0

    async def run(self) -> None:
        """Converse until the client has sent all it will and has all its answers."""
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self._write)
            if self._token is not None:
                self._reading.deadline = anyio.current_time() + PATIENCE
            complete = False
            with self._reading, suppress(*GONE):
                complete = await self._read()
            self._input_ended = True
            self._news.set()
            if not complete:
                tasks.cancel_scope.deadline = self._last_chance()
                await self._discard_input()

    def stop_reading(self) -> None:
        self._reading.cancel()

    async def refuse(self, reason: str) -> None:
        """Send one error in place of `run`."""
        with anyio.move_on_after(0.25), suppress(*GONE):
            self._decoder.feed((await self._stream.receive())[:1])  # to learn its encoding
        with anyio.move_on_after(1), suppress(*GONE):
            await self._stream.send(self._decoder.encode({"op": "error", "id": None, "reason": reason}))
            await self._end_output()
            await self._discard_input()

    def _last_chance(self) -> float:
        """A client whose input broke off still gets the answers that it is owed, however long they take."""
        owed = self._sender.pending and not self._muted
        return float("inf") if owed else anyio.current_time() + PATIENCE

    async def _read(self) -> bool:
        """True if the client ended its input, false if we did."""
        decoder, ended = self._decoder, False
        while not (ended or decoder.broken):
            try:
                records = decoder.feed(await self._stream.receive())
            except anyio.EndOfStream:
                records, ended = decoder.close(), True
            if records and not self._greeted and not self._greet(records):
                return False
            for start in range(0, len(records), _BATCH):
                for record in records[start : start + _BATCH]:
                    self._sender.take(record)
                await self._pipeline.keep_pace()
                if len(self._unsent) > self._max_unsent and not await self._wait_for_reader():
                    return False
        return ended

    def _greet(self, records: list[dict[str, Any] | Unreadable]) -> bool:
        """Check the token in the first record, and take that record away if it is nothing more."""
        first: Mapping[str, Any] = records[0] if isinstance(records[0], dict) else {}
        token, record_id = first.get("token"), None
        with suppress(RequestError):
            record_id = id_of(first)
        if self._token is not None and not (
            isinstance(token, str) and hmac.compare_digest(_bytes(token), _bytes(self._token))
        ):
            self._pipeline.scheduler.stats.summary.rejected += 1
            reason = "the token is wrong" if token else 'the first record must carry a "token"'
            self._cut_off(record_id, reason)
            return False
        self._greeted = True
        self._reading.deadline = float("inf")
        if token is not None and first.keys() <= {"token", "id"}:
            del records[0]
            if record_id is not None:
                self._queue({"op": "ok", "id": record_id})
        return True

    async def _wait_for_reader(self) -> bool:
        since = anyio.current_time()
        while len(self._unsent) > self._max_unsent:
            if anyio.current_time() > max(since, self._last_write) + PATIENCE:
                self._cut_off(None, f"unsent answers are over the limit of {self._max_unsent} bytes")
                return False
            await anyio.sleep(0.01)
        return True

    def _cut_off(self, record_id: Any, reason: str) -> None:
        self._unsent += self._decoder.encode({"op": "error", "id": record_id, "reason": reason})
        self._muted = True

    def _queue(self, message: Message) -> None:
        # A sender that asks for no answers need never read, so its errors must not fill the buffer.
        if self._muted or (message["id"] is None and len(self._unsent) > self._max_unsent // 2):
            return
        if not self._unsent:
            self._news.set()
        self._unsent += self._decoder.encode(message)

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
                    self._news = anyio.Event()
                    await self._news.wait()
            await self._end_output()
        except GONE:
            self._muted = True
            unsent.clear()

    async def _end_output(self) -> None:
        with suppress(NotImplementedError):  # TLS cannot close one direction.
            await self._stream.send_eof()

    async def _discard_input(self) -> None:
        """Closing with input unread would reset the connection, and could destroy our last answers."""
        with anyio.move_on_after(PATIENCE), suppress(*GONE):
            while True:
                await self._stream.receive()


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
