"""Hands one partition's messages to its pipeline, and its answers to the outbox.

Ids belong to their senders and may be absent, so the pipeline sees a number of ours for each record. That
way every record is answered here, and a message is finished when the last of its records is.
"""

import re
import time
from collections.abc import Callable
from functools import lru_cache
from heapq import heappop, heappush
from itertools import count
from typing import Any, NamedTuple

from ..model import RequestError
from ..pipeline.errors import code_of
from ..pipeline.messages import Message, Sender
from ..pipeline.pipeline import Pipeline
from ..wire.decoder import Decoder, Unreadable
from ..wire.records import CONTROL_OPS, id_of, key_of, prefix_of, to_request
from .feed import Delivery
from .layout import Layout, partition_of
from .notes import Notes
from .outbox import Outbox

_BATCH = 256  # Records taken before other tasks get a turn.
_SENDERS = 1024  # The latest, each of which keeps its own share of the loads.
_POSITION = re.compile(r"^record \d+: ")

_Name = tuple[str, Any]  # a sender, and its own id for a request


class _Asked(NamedTuple):
    delivery: Delivery
    encode: Callable[[Message], bytes]
    position: int
    id: Any
    hold: Any = 0


class Intake:
    def __init__(
        self, pipeline: Pipeline, layout: Layout, partition: int, cache: str, outbox: Outbox, notes: Notes
    ) -> None:
        self._pipeline, self._outbox, self._notes = pipeline, outbox, notes
        self._partition, self._partitions, self._cache = partition, layout.partitions, cache
        self._sender_for = lru_cache(_SENDERS)(
            lambda _: pipeline.sender(f"partition {partition}", self._answer)
        )
        self._numbers = count()
        self._asked: dict[int, _Asked] = {}
        self._pinning: dict[str, int] = {}  # The number of each key's latest pin, until it is answered.
        self._pinned_by: dict[int, str] = {}
        self._open: dict[_Name, tuple[Sender, int]] = {}  # Requests that wait or are held.
        self._hold_ends: list[tuple[float, int, _Name]] = []

    def id_of(self, number: int) -> Any:
        """The sender's own id for a record that is about to be answered."""
        return self._asked[number].id

    async def take(self, delivery: Delivery) -> None:
        decoder = Decoder()
        records = decoder.feed(delivery.data) + decoder.close() or [Unreadable("the message is empty")]
        delivery.data, delivery.unanswered, encode = b"", len(records), decoder.encode
        requests: list[dict[str, Any]] = []
        sender = self._sender_for(delivery.sender)

        def submit() -> None:
            sender.take_all(requests, delivery.arrived)
            requests.clear()

        for position, record in enumerate(records, 1):
            number, record_id = next(self._numbers), None
            try:
                if isinstance(record, Unreadable):
                    raise RequestError(record.reason)
                record_id = id_of(record)
                self._asked[number] = _Asked(delivery, encode, position, record_id, record.get("hold"))
                record["id"] = number
                if record.get("op") in CONTROL_OPS:
                    submit()
                    self._control(sender, record, number)
                else:
                    self._check_route(record)
                    requests.append(record)
                    if record_id is not None:
                        self._open[delivery.sender, record_id] = (sender, number)
            except RequestError as error:
                submit()
                self._asked[number] = _Asked(delivery, encode, position, record_id)
                self._pipeline.counters.summary.rejected += 1
                self._pipeline.counters.failures[code := code_of(error)] += 1
                self._answer({"op": "error", "id": number, "code": code, "reason": f"record 0: {error}"})
            if not number % _BATCH:
                submit()
                await self._pipeline.keep_pace()
                await self._outbox.keep_pace()
        submit()

    def _home(self, record: dict[str, Any]) -> int:
        name = record.get("key") if record.get("series") is None else record["series"]
        if type(name) is not str or not name.isascii():
            request = to_request(record, self._pipeline.rules, 0, time.time())
            name = request.key if request.series is None else request.series
        return partition_of(name, self._partitions)

    def _check_route(self, record: dict[str, Any]) -> None:
        if (home := self._home(record)) != self._partition:
            raise RequestError(
                f"it belongs to partition {home} of {self._partitions}, and was sent to {self._partition}"
            )

    def _control(self, sender: Sender, record: dict[str, Any], number: int) -> None:
        op, asked = record["op"], self._asked[number]
        if op in ("release", "cancel"):
            del self._asked[number]
            if found := self._open.get((asked.delivery.sender, asked.id)):
                found[0].take({"op": op, "id": found[1]})
            self._count_off(asked.delivery)
            return
        if op == "invalidate" and (prefix_of(record) or key_of(record)):
            self._notes.set_fresh([self._cache])
        if op not in ("pin", "unpin"):
            sender.take(record)
            return
        key, notes = key_of(record), self._notes
        # After a takeover a pin or unpin can come again, and must not undo a later one.
        new = notes.advance(*asked.delivery.place, asked.position)
        home = op == "pin" and self._home(record) == self._partition
        if op == "unpin" and new:
            notes.unpin(key)
            sender.take(record)
        elif op == "pin" and ((home or self._pipeline.holds(key)) if new else key in notes.pins):
            notes.pin(key, to_request(record, self._pipeline.rules, 0, time.time()).size)
            self._pinning[key], self._pinned_by[number] = number, key
            sender.take(record)
        elif home:
            reason = "it was refused or unpinned"
            self._answer({"op": "error", "id": number, "key": key, "code": "cancelled", "reason": reason})
        else:
            self._answer({"op": "ok", "id": number, "key": key})

    def _answer(self, answer: Message) -> None:
        if self._pipeline.stopping:  # That is no answer. The message stays for the next owner.
            return
        number = answer["id"]
        delivery, encode, position, record_id, hold = self._asked.pop(number)
        rejected = 0
        if answer["op"] == "error":
            answer["reason"], rejected = _POSITION.subn(f"record {position}: ", answer["reason"])
        if (key := self._pinned_by.pop(number, None)) is not None and self._pinning.get(key) == number:
            del self._pinning[key]
            if answer["op"] == "error":
                self._notes.unpin(key)
        if record_id is not None or rejected:
            answer["id"] = record_id
            self._outbox.answer(delivery.sender, encode(answer))
            hold = (self._pipeline.hold if hold is None else hold) if answer["op"] == "serve" else 0
            self._close_after(hold, (delivery.sender, record_id), number)
        self._count_off(delivery)

    def _count_off(self, delivery: Delivery) -> None:
        delivery.unanswered -= 1
        if not delivery.unanswered:
            self._outbox.finish(delivery)

    def _close_after(self, hold: float, name: _Name, number: int) -> None:
        """A served request stays open, for `release`, as long as its hold can last."""
        ends, now = self._hold_ends, time.monotonic()
        heappush(ends, (now + hold, number, name))
        while ends and ends[0][0] <= now:
            _, number, name = heappop(ends)
            if name in self._open and self._open[name][1] == number:  # Else the id has been used again.
                del self._open[name]
