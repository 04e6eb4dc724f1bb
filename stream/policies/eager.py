"""What the baselines share: a cache that loads a missing key at once, and so never has work pending."""

from collections.abc import Iterable
from typing import Any

from ..core.plan import Plan
from ..core.table import Record, Table
from ..model import Capacity, Request


class Held(Record):
    """A baseline's record. The key is `known` while it is held, and only then do these fields count."""

    __slots__ = ("count", "rank", "room")

    count: int  # of its requests since it was loaded
    room: int
    rank: Any  # for a subclass whose order is no ring


class Eager(Plan):
    """A subclass keeps the order of eviction; this class keeps the room and the cost."""

    def __init__(self, capacity: Capacity) -> None:
        super().__init__(Table(Held))
        self._in_bytes = capacity.in_bytes
        self._free = capacity.limit

    def _rank(self, held: Held, weight: float, new: bool) -> None:
        """A key has just been asked for."""
        raise NotImplementedError

    def _victim(self) -> Held | None:
        """The next key to evict, if any is held."""
        raise NotImplementedError

    def _remove(self, held: Held) -> None:
        """Take a key out of the order."""
        raise NotImplementedError

    def run(self, requests: Iterable[Request]) -> list[Request]:
        """Take requests with no controller, only to see what they would cost. Returns the misses."""
        misses = []
        for request in requests:
            if not self.take(self.table.open(request.key), request):
                misses.append(request)
                self.moves.clear()
        return misses

    def take(self, record: Record, request: Request) -> bool:
        held: Held = record  # type: ignore[assignment]  # The table makes no others.
        if not held.known:
            self.load(held, request, 1)
            return False
        held.count += 1
        self._rank(held, float(request.weight), False)
        return True

    def load(self, held: Held, request: Request, count: int) -> None:
        """Load a key for `count` requests, of which this is the latest."""
        held.count = count
        held.room = request.size if self._in_bytes else 1
        self._make_room(held.room)
        self._free -= held.room
        held.known = True
        weight = float(request.weight)
        self._rank(held, weight, True)
        self.cost += weight
        self.moves.add("load", held)

    def held(self) -> list[Record]:
        return [record for record in self.table.records.values() if record.known]

    def shed(self) -> Record | None:
        held = self._victim()
        if held is not None:
            self._let_go(held)
            self.moves.add("evict", held)
        return held

    def forget(self, key: str) -> None:
        held = self.table.find(key)
        if isinstance(held, Held) and held.known:
            self._let_go(held)

    def resize(self, key: str, size: int, weight: float) -> None:
        held = self.table.find(key)
        if self._in_bytes and isinstance(held, Held) and held.known:
            self._free += held.room - size
            held.room = size
            self._make_room(0)

    def _make_room(self, room: int) -> None:
        while self._free < room:
            if self.shed() is None:
                raise RuntimeError("a key is larger than the plan")

    def _let_go(self, held: Held) -> None:
        self._remove(held)
        self._free += held.room
        held.known = False
        self.table.release(held)
