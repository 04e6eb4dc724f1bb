"""The time of one step, and things to do later."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from math import inf


class Clock:
    """`now` stands still between readings, so that all that happens in one step has one time."""

    def __init__(self, source: Callable[[], float]) -> None:
        self.now = 0.0
        self._source = source

    def read(self) -> float:
        now = self.now = self._source()
        return now

    def elapsed(self) -> float:
        """The time since the last reading."""
        return self._source() - self.now


class Timers:
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()

    @property
    def due(self) -> float:
        return self._heap[0][0] if self._heap else inf

    def add(self, when: float, action: Callable[[], None]) -> None:
        heappush(self._heap, (when, next(self._order), action))

    def run(self, now: float) -> None:
        while self._heap and self._heap[0][0] <= now:
            heappop(self._heap)[2]()
