"""Hands one partition's messages to its pipeline, and its answers to the outbox.

Ids belong to their senders and may be absent, so the pipeline sees a number of ours for each record. That
way every record is answered here, and a message is finished when the last of its records is.
"""

import re
import time
from collections import OrderedDict
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

from ..model import RequestError
from ..pipeline.messages import Message
from ..pipeline.pipeline import Pipeline
from ..wire.decoder import Decoder, Unreadable
from ..wire.records import CONTROL_OPS, id_of, key_of, to_request
from .feed import Delivery
from .layout import Layout, partition_of
from .notes import Notes
from .outbox import Outbox

_BATCH = 256  # Records taken before other tasks get a turn.
_POSITION = re.compile(r"^record \d+: ")


class _Asked(NamedTuple):
    delivery: Delivery
    encode: Callable[[Message], bytes]
    position: int
    id: Any


class Intake:
    def __init__(
        self, pipeline: Pipeline, layout: Layout, partition: int, cache: str, outbox: Outbox, notes: Notes
    ) -> None:
        self._pipeline, self._outbox, self._notes = pipeline, outbox, notes
        self._partition, self._partitions, self._cache = partition, layout.partitions, cache
        self._sender = pipeline.sender(f"partition {partition}", self._answer)
        self._numbers = count()
        self._asked: dict[int, _Asked] = {}
        self._pinning: dict[str, int] = {}  # The number of each key's latest pin, until it is answered.
        self._pinned_by: dict[int, str] = {}
        self._held: OrderedDict[tuple[str, Any], tuple[float, int]] = OrderedDict()

    def id_of(self, number: int) -> Any:
        """The sender's own id for a record that is about to be answered."""
        return self._asked[number].id

    async def take(self, delivery: Delivery) -> None:
        decoder = Decoder()
        records = decoder.feed(delivery.data) + decoder.close() or [Unreadable("the message is empty")]
        delivery.data, delivery.unanswered, encode = b"", len(records), decoder.encode
        requests: list[dict[str, Any]] = []

        def submit() -> None:
            self._sender.take_all(requests, delivery.arrived)
            requests.clear()

        for position, record in enumerate(records, 1):
            number, record_id = next(self._numbers), None
            try:
                if isinstance(record, Unreadable):
                    raise RequestError(record.reason)
                record_id = id_of(record)
                self._asked[number] = _Asked(delivery, encode, position, record_id)
                record["id"] = number
                if record.get("op") in CONTROL_OPS:
                    submit()
                    self._control(record, number)
                else:
                    self._check_route(record)
                    requests.append(record)
            except RequestError as error:
                submit()
                self._asked[number] = _Asked(delivery, encode, position, record_id)
                self._pipeline.counters.summary.rejected += 1
                self._answer({"op": "error", "id": number, "reason": f"record 0: {error}"})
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

    def _control(self, record: dict[str, Any], number: int) -> None:
        op, asked = record["op"], self._asked[number]
        if op == "release":
            del self._asked[number]
            if held := self._held.pop((asked.delivery.sender, asked.id), None):
                self._sender.take({"op": "release", "id": held[1]})
            self._count_off(asked.delivery)
            return
        key, notes = key_of(record), self._notes
        if op == "invalidate":
            notes.set_fresh([self._cache])
            self._sender.take(record)
            return
        # After a takeover a pin or unpin can come again, and must not undo a later one.
        new = notes.advance(*asked.delivery.place, asked.position)
        home = op == "pin" and self._home(record) == self._partition
        if op == "unpin" and new:
            notes.unpin(key)
            self._sender.take(record)
        elif op == "pin" and ((home or self._pipeline.holds(key)) if new else key in notes.pins):
            notes.pin(key, to_request(record, self._pipeline.rules, 0, time.time()).size)
            self._pinning[key], self._pinned_by[number] = number, key
            self._sender.take(record)
        elif home:
            self._answer({"op": "error", "id": number, "key": key, "reason": "it was refused or unpinned"})
        else:
            self._answer({"op": "ok", "id": number, "key": key})

    def _answer(self, answer: Message) -> None:
        if self._pipeline.stopping:  # That is no answer. The message stays for the next owner.
            return
        number = answer["id"]
        delivery, encode, position, record_id = self._asked.pop(number)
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
            if answer["op"] == "serve" and self._pipeline.hold:
                self._remember((delivery.sender, record_id), number)
        self._count_off(delivery)

    def _count_off(self, delivery: Delivery) -> None:
        delivery.unanswered -= 1
        if not delivery.unanswered:
            self._outbox.finish(delivery)

    def _remember(self, name: tuple[str, Any], number: int) -> None:
        held, now = self._held, time.monotonic()
        while held and next(iter(held.values()))[0] < now:
            held.popitem(last=False)
        held.pop(name, None)
        held[name] = (now + self._pipeline.hold, number)
