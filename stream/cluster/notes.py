"""What a partition's owner must leave for the next one: its pins, and which caches are up to date."""

from math import inf
from typing import Any

import anyio
import orjson
from nats.js.errors import KeyNotFoundError, KeyWrongLastSequenceError
from nats.js.kv import KeyValue

from ..model import RequestError
from .feed import Deposed
from .link import Link

_ROOM_FOR_THE_REST = 8192


class Notes:
    """One entry of the state bucket. It names its writer's fence, and a lower fence never overwrites it."""

    def __init__(self, link: Link, state: KeyValue, partition: int, fence: int, room: int) -> None:
        self.pins: dict[str, int] = {}  # From key to size.
        self.fresh: list[str] | None = None
        """The caches that have seen every invalidation, or None if there has been none."""
        self.changed = False
        self._link, self._state, self._key, self._fence = link, state, f"notes.{partition}", fence
        self._room = room
        self._revision = 0
        self._through = [0, 0, 0]  # The last pin or unpin that `pins` reflects: as `advance` takes it.
        self._pinned_bytes = 0

    async def take_over(self) -> None:
        while True:
            stored = await self._read()
            self.pins, self.fresh = stored.get("pins", {}), stored.get("fresh")
            self._through = stored.get("through", self._through)
            if await self._write():
                break
        self._pinned_bytes = sum(map(_space, self.pins))

    async def save(self) -> None:
        while self.changed and not await self._write():
            self.changed = True
            await self._read()  # Either we are deposed, or an earlier try did arrive.

    def advance(self, sequence: int, stamp: int, position: int) -> bool:
        """Whether the record at this place in the stream is one that the pins do not yet reflect."""
        last_sequence, last_stamp, last_position = self._through
        if (sequence, position) <= (last_sequence, last_position) and stamp <= last_stamp:
            return False
        self._through, self.changed = [sequence, stamp, position], True
        return True

    def pin(self, key: str, size: int) -> None:
        if key not in self.pins:
            limit = max(0, min(self._room, self._link.max_bytes) - _ROOM_FOR_THE_REST)
            if self._pinned_bytes + _space(key) > limit:
                raise RequestError(f"the partition's pinned keys are over the limit of {limit} bytes")
            self._pinned_bytes += _space(key)
        self.pins[key], self.changed = size, True

    def unpin(self, key: str) -> None:
        if self.pins.pop(key, None) is not None:
            self._pinned_bytes -= _space(key)
            self.changed = True

    def set_fresh(self, caches: list[str]) -> None:
        if self.fresh != caches:
            self.fresh, self.changed = caches, True

    async def _read(self) -> dict[str, Any]:
        try:
            entry = await self._link.persist(self._state.get, self._key, patience=inf)
        except KeyNotFoundError as absent:
            self._revision = absent.entry.revision if absent.entry else 0
            return {}
        stored: dict[str, Any] = orjson.loads(entry.value or b"{}")
        if stored.get("fence", 0) > self._fence:
            raise Deposed
        self._revision = entry.revision or 0
        return stored

    async def _write(self) -> bool:
        value = orjson.dumps(
            {"fence": self._fence, "pins": self.pins, "through": self._through, "fresh": self.fresh}
        )
        self.changed = False
        try:
            self._revision = await self._link.persist(
                self._state.update, self._key, value, self._revision, patience=inf
            )
        except KeyWrongLastSequenceError:
            await anyio.sleep(0.05)
            return False
        return True


def _space(key: str) -> int:
    return len(orjson.dumps(key)) + 21
