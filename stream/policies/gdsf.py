"""GreedyDual-Size-Frequency: the usual cost-aware cache.

A key ranks at L + count x weight / size, set at each hit and load, where L is the rank of the last key
evicted. The count starts afresh at each load. The lowest rank goes first, and among equals the oldest.
"""

from heapq import heapify, heappop, heappush

from ..model import Capacity, Request
from .eager import Eager

_Rank = tuple[float, int, str, int]  # rank, turn, key, count


class Gdsf(Eager):
    def __init__(self, capacity: Capacity) -> None:
        super().__init__(capacity)
        self._ranks: dict[str, _Rank] = {}
        self._heap: list[_Rank] = []  # with outdated ranks, which are skipped
        self._level = 0.0
        self._turn = 0

    def _rank(self, request: Request, count: int) -> None:
        key, ranks = request.key, self._ranks
        if key in ranks:
            count += ranks[key][3]
        self._turn += 1
        ranks[key] = (self._level + count * request.weight / self._rooms[key], self._turn, key, count)
        heappush(self._heap, ranks[key])
        if len(self._heap) > 2 * len(ranks) + 16:
            self._heap = list(ranks.values())
            heapify(self._heap)

    def _pop(self) -> str:
        while True:
            rank = heappop(self._heap)
            if self._ranks.get(key := rank[2]) is rank:
                del self._ranks[key]
                self._level = rank[0]
                return key

    def _remove(self, key: str) -> None:
        del self._ranks[key]
