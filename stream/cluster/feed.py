"""A partition's messages, each once and in order, from a consumer that belongs to one term.

The stream is a work queue: it keeps a message until it is acknowledged, and allows one consumer. A new owner
deletes the old owner's consumer and makes its own, which at once delivers everything unanswered. So a
takeover never waits for an acknowledgement to time out, a request can wait for hours without being kept
alive, and a deposed owner's acknowledgements go nowhere.
"""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from itertools import count
from math import inf
from typing import Any

import anyio
import orjson
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.js.errors import APIError, NotFoundError

from ..model import UsageError
from .acks import Acks
from .link import NANOSECONDS, TROUBLE, Link

ACK_WAIT = 300.0  # Nothing relies on it. What is delivered again while it waits is left to wait.
_PULL = {"batch": 512, "max_bytes": 4 << 20, "expires": NANOSECONDS}
_LIMITS = {
    "batch": "max_batch",
    "max_bytes": "max_bytes",
    "expires": "max_expires",
}  # in the consumer's words
_USUAL_END = re.compile(
    r"408|503|409 (Batch Comp|Message Size|Leadership|Consumer Deleted|Server Shut)", re.I
)
_SILENCE, _CHECK = 1.5, 0.5
_CONSUMER_EXISTS = (10099, 10100, 10148)


class Deposed(Exception):
    """The partition has a newer owner."""


@dataclass(slots=True, eq=False)
class Delivery:
    place: tuple[int, int]
    """Its sequence number in the stream, and its time there in nanoseconds."""
    sender: str
    data: bytes
    arrived: float
    ack_subject: str
    unanswered: int = 0


class Feed:
    def __init__(self, link: Link, stream: str, fence: int) -> None:
        self.acks = Acks(link)
        self._link, self._stream, self._fence = link, stream, fence
        self._names = (f"{fence}-{attempt}" for attempt in count())
        self._consumer = ""
        self._open: dict[tuple[int, int], Delivery] = {}
        self._taken = (0, 0)  # Every message up to this place is open, or answered.
        self._received = 0  # The consumer's count, in which a gap shows a delivery that was lost on the way.
        self._in_doubt = False
        self._inbox: Subscription | None = None
        self._pulls = count()
        self._pull = ""  # The reply subject of the pull in progress.
        self._asking = _PULL
        self._left = 0
        self._reconnects = 0

    async def ack(self, delivery: Delivery) -> None:
        del self._open[delivery.place]
        if self._consumer in delivery.ack_subject.split("."):  # Else it will come again, from this one.
            await self.acks.send(delivery.ack_subject)

    @asynccontextmanager
    async def subscribed(self) -> AsyncIterator[None]:
        client = self._link.client
        self._inbox = await client.subscribe(f"{client.new_inbox()}.*")
        try:
            async with self.acks.running():
                await self._start_over()
                yield
        finally:
            with anyio.move_on_after(1, shield=True), suppress(*TROUBLE):
                await self._inbox.unsubscribe()

    async def next(self) -> Delivery:
        while True:
            if (message := await self._receive()) is None:
                await self._check()
                continue
            # $JS.ACK.[domain.account.]stream.consumer.deliveries.sequence.number.time.pending[.more]
            tokens = message.reply.split(".")
            consumer, _, sequence, number, stamp = tokens[3:8] if len(tokens) == 9 else tokens[5:10]
            if consumer != self._consumer:
                continue
            if int(number) != self._received + 1:
                await self._start_over()
                continue
            self._received += 1
            self._left -= 1
            # The time counts too: a stream that has lost its end to a power cut uses its numbers again.
            place = (int(sequence), int(stamp))
            if place[0] > self._taken[0] or place[1] > self._taken[1]:
                self._taken = (place[0], max(place[1], self._taken[1]))
                sender, arrived = message.subject.rpartition(".")[2], place[1] / NANOSECONDS
                self._open[place] = Delivery(place, sender, message.data, arrived, message.reply)
                return self._open[place]
            if waiting := self._open.get(place):
                waiting.ack_subject = message.reply
            else:
                await self.acks.send(message.reply)

    async def _receive(self) -> Msg | None:
        """The next delivery, or None if one may have been lost.

        The library's `fetch` waits to fill a batch, which would hold up a lone request.
        """
        client, inbox = self._link.client, self._inbox
        if inbox is None:
            raise RuntimeError("the feed is not subscribed")
        try:
            while inbox.pending_msgs or self._reconnects == client.stats["reconnects"]:
                if self._left <= 0:
                    self._pull, self._left = f"{inbox.subject[:-1]}{next(self._pulls)}", self._asking["batch"]
                    subject = f"$JS.API.CONSUMER.MSG.NEXT.{self._stream}.{self._consumer}"
                    await client.publish(subject, orjson.dumps(self._asking), reply=self._pull)
                message = await inbox.next_msg(None if inbox.pending_msgs else _SILENCE)
                if message.reply:
                    return message
                if message.subject == self._pull:  # It has ended, and says how many it still owed.
                    said = message.headers or {}
                    if not _USUAL_END.match(status := f"{said.get('Status')} {said.get('Description', '')}"):
                        self._link.warn(f"cannot read the stream {self._stream}", status)
                        await anyio.sleep(_CHECK)
                    if self._in_doubt or said.get("Nats-Pending-Messages") != str(self._left):
                        break
                    self._left = 0
        except TROUBLE:
            self._link.check_open()
        self._left, self._reconnects, self._in_doubt = 0, client.stats["reconnects"], True
        return None

    async def _check(self) -> None:
        """Ask the consumer what it has delivered. During an election it cannot say, and is asked again."""
        lost = False
        with anyio.move_on_after(_CHECK):
            try:
                info = await self._link.api(f"CONSUMER.INFO.{self._stream}.{self._consumer}")
                self._fit(info["config"])
                lost = self._in_doubt = info["delivered"]["consumer_seq"] > self._received
            except NotFoundError:
                lost = True
            except TROUBLE:
                pass
        if self._in_doubt:
            await anyio.sleep(0.05)  # What is missing may be on its way.
        if lost and self._inbox is not None and not self._inbox.pending_msgs:
            await self._start_over()

    def _fit(self, consumer: dict[str, Any]) -> None:
        """The server may have put limits on the consumer, and refuses a pull that is over them."""
        self._asking = {
            ours: min(_PULL[ours], consumer.get(its) or _PULL[ours]) for ours, its in _LIMITS.items()
        }

    async def _start_over(self) -> None:
        await self._link.persist(self._replace_consumer, patience=inf)
        self._received = self._left = 0

    async def _replace_consumer(self) -> None:
        link, stream = self._link, self._stream
        for name in (await link.api(f"CONSUMER.NAMES.{stream}"))["consumers"] or ():
            fence = name.partition("-")[0]
            if not fence.isdecimal():
                raise UsageError(f"{link}: the stream {stream} has a consumer that is not duecache's, {name}")
            if int(fence) > self._fence:
                raise Deposed
            with suppress(NotFoundError):
                await link.api(f"CONSUMER.DELETE.{stream}.{name}")
        self._consumer = next(self._names)
        self.acks.forget()
        config = {
            "durable_name": self._consumer,
            "deliver_policy": "all",
            "ack_policy": "explicit",
            "ack_wait": round(ACK_WAIT * NANOSECONDS),
            "max_ack_pending": -1,
            "max_deliver": -1,
        }
        try:
            call = f"CONSUMER.CREATE.{stream}.{self._consumer}"
            made = (await link.api(call, {"stream_name": stream, "config": config}))["config"]
        except APIError as error:
            if error.err_code in _CONSUMER_EXISTS:
                raise TimeoutError("the last owner's consumer is still there") from None
            raise
        self._fit(made)
        for field, value in config.items():
            if made.get(field) != value:
                raise UsageError(
                    f"{link} gives its consumers {field} {made.get(field)}; duecache needs {value}"
                )
