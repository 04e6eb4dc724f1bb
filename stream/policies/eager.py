"""What the baselines share: a cache that loads a missing key at once, and so never has work pending."""

from abc import ABC, abstractmethod
from math import inf

from ..model import Capacity, Request
from .protocol import EVICT, LOAD, Move


class Eager(ABC):
    """A subclass keeps the order of eviction; this class keeps the room and the cost."""

    def __init__(self, capacity: Capacity) -> None:
        self.moves: list[Move] = []
        self.due = inf
        self.cost = 0.0
        self._in_bytes = capacity.in_bytes
        self._free = capacity.limit
        self._rooms: dict[str, int] = {}

    @abstractmethod
    def _rank(self, request: Request, count: int) -> None:
        """A held key has been asked for `count` more times."""

    @abstractmethod
    def _pop(self) -> str:
        """Take the next key to evict out of the order."""

    @abstractmethod
    def _remove(self, key: str) -> None:
        """Take a held key out of the order."""

    def __contains__(self, key: str) -> bool:
        return key in self._rooms

    def arrive(self, request: Request) -> bool:
        if request.key in self._rooms:
            self._rank(request, 1)
            return True
        self.load(request, 1)
        return False

    def load(self, request: Request, count: int) -> None:
        """Load a key for `count` requests, of which this is the latest."""
        room = request.size if self._in_bytes else 1
        while self._free < room:
            self.shed()
        self._free -= room
        self._rooms[request.key] = room
        self._rank(request, count)
        self.cost += request.weight
        self.moves.append((LOAD, request.key))

    def step(self) -> None:
        return

    def windows(self) -> int:
        return 0

    def held(self) -> list[str]:
        return list(self._rooms)

    def shed(self) -> str | None:
        if not self._rooms:
            return None
        key = self._pop()
        self._free += self._rooms.pop(key)
        self.moves.append((EVICT, key))
        return key

    def forget(self, key: str) -> None:
        if key in self._rooms:
            self._free += self._rooms.pop(key)
            self._remove(key)

    def resize(self, key: str, size: int, weight: float) -> None:
        if self._in_bytes and key in self._rooms:
            self._free += self._rooms[key] - size
            self._rooms[key] = size
            while self._free < 0:
                self.shed()

    def report(self) -> dict[str, float]:
        return {}
