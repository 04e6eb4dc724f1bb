"""Least recently used: the cache that most users have today."""

from ..core.links import Ring
from ..model import Capacity
from .eager import Eager, Held


class Lru(Eager):
    def __init__(self, capacity: Capacity) -> None:
        super().__init__(capacity)
        self._order = Ring()

    def _rank(self, held: Held, weight: float, new: bool) -> None:
        if not new:
            held.unlink()
        self._order.append(held)

    def _victim(self) -> Held | None:
        held: Held | None = self._order.oldest()
        return held

    def _remove(self, held: Held) -> None:
        held.unlink()
