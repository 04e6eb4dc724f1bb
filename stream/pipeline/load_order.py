"""Whose load starts next.

The client with the fewest loads in flight goes first, and each client's loads go by earliest deadline. So a
flood delays only its sender. A key that several clients wait for stands in the line of each.
"""

from collections import OrderedDict
from heapq import heapify, heappop, heappush
from itertools import count, islice
from math import inf
from typing import NamedTuple

from .slots import Client, Slot

_COMPARED = 64  # Beyond this many clients, they take turns at being compared.

_Claims = dict[Client, float]  # the earliest deadline of each client that waits for a key


class Place(NamedTuple):
    """It is out of date once `claims` is no longer its slot's, and is then skipped."""

    rank: float
    turn: int
    slot: Slot
    claims: _Claims
    client: Client
    due: float
    window: float


class LoadOrder:
    def __init__(self) -> None:
        self.slots: dict[Slot, _Claims] = {}
        self._lines: OrderedDict[Client, list[Place]] = OrderedDict()  # heaps by deadline
        self._by_window: list[Place] = []
        self._turns = count()

    def add(self, slot: Slot, client: Client, due: float, window: float) -> None:
        claims = self.slots.setdefault(slot, {})
        if due >= claims.get(client, inf):
            return
        claims[client] = due
        rest = (next(self._turns), slot, claims, client, due, window)
        heappush(self._lines.setdefault(client, []), Place(due, *rest))
        heappush(self._by_window, Place(window, *rest))

    def remove(self, slot: Slot) -> None:
        del self.slots[slot]
        if not self.slots:
            self._lines.clear()
            self._by_window.clear()
        elif len(self._by_window) > 4 * len(self.slots) + 256 and not next(self._turns) % 256:
            self._by_window = [one for one in self._by_window if self.slots.get(one.slot) is one.claims]
            heapify(self._by_window)

    def take(self, place: Place) -> None:
        if place.client in self._lines:
            self._lines.move_to_end(place.client)
        self.remove(place.slot)

    def fairest(self) -> Place | None:
        best = None
        while best is None and self._lines:
            for client, line in list(islice(self._lines.items(), _COMPARED)):
                if (place := self._head(line)) is None:
                    del self._lines[client]
                elif best is None or (client.loading, place.due) < (best.client.loading, best.due):
                    best = place
        return best

    def least_patient(self) -> Place | None:
        """The load with the shortest window, whoever's it is."""
        return self._head(self._by_window)

    def _head(self, heap: list[Place]) -> Place | None:
        while heap and self.slots.get(heap[0].slot) is not heap[0].claims:
            heappop(heap)
        return heap[0] if heap else None
