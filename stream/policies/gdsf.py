"""GreedyDual-Size-Frequency: the usual cost-aware cache.

A key ranks at L + count x weight / size, set at each hit and load, where L is the rank of the last key
evicted. The count starts afresh at each load. The lowest rank goes first, and among equals the oldest.
"""

from ..core.heaps import Heap
from ..core.table import Table
from ..model import Capacity
from .eager import Eager, Held


class Gdsf(Eager):
    def __init__(self, capacity: Capacity, table: Table | None = None) -> None:
        super().__init__(capacity, table)
        self._heap = Heap()
        self._level = 0.0
        self._turn = 0

    def _rank(self, held: Held, weight: float, new: bool) -> None:
        self._turn += 1
        held.priority = self._level + held.count * weight / held.room
        held.turn = self._turn
        if new:
            self._heap.push(held)
        else:
            self._heap.replace(held, held)

    def _victim(self) -> Held | None:
        if not self._heap.items:
            return None
        held: Held = self._heap.items[0]
        self._level = held.priority
        return held

    def _remove(self, held: Held) -> None:
        self._heap.remove(held)
