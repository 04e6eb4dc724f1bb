"""GreedyDual-Size-Frequency: the usual cost-aware cache.

A key ranks at L + count x weight / size, set at each hit and load, where L is the rank of the last key
evicted. The count starts afresh at each load. The lowest rank goes first, and among equals the oldest.
"""

from ..core.heaps import Heap, Item
from ..model import Capacity
from .eager import Eager, Held


class Rank(Item):
    __slots__ = ("held",)

    held: Held


class Gdsf(Eager):
    def __init__(self, capacity: Capacity) -> None:
        super().__init__(capacity)
        self._heap = Heap()
        self._level = 0.0
        self._turn = 0

    def _rank(self, held: Held, weight: float, new: bool) -> None:
        if new:
            rank = held.rank = Rank.__new__(Rank)
            rank.held = held
        else:
            rank = held.rank
        self._turn += 1
        rank.priority, rank.turn = self._level + held.count * weight / held.room, self._turn
        if new:
            self._heap.push(rank)
        else:
            self._heap.replace(rank, rank)

    def _victim(self) -> Held | None:
        if not self._heap.items:
            return None
        rank: Rank = self._heap.items[0]
        self._level = rank.priority
        return rank.held

    def _remove(self, held: Held) -> None:
        self._heap.remove(held.rank)
        held.rank = None
