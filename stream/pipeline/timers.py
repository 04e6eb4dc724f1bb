"""The time of one step, and things to do later."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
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
        self._heap: list[tuple[float, int]] = []
        self._actions: dict[object, Callable[[], None]] = {}
        self._numbers = count()

    @property
    def due(self) -> float:
        return self._heap[0][0] if self._heap else inf

    def add(self, when: float, action: Callable[[], None]) -> object:
        """Returns what `cancel` takes."""
        heappush(self._heap, (when, number := next(self._numbers)))
        self._actions[number] = action
        return number

    def cancel(self, timer: object) -> None:
        self._actions.pop(timer, None)
        if len(self._heap) > 2 * len(self._actions) + 1024:
            self._heap = [entry for entry in self._heap if entry[1] in self._actions]
            heapify(self._heap)

    def run(self, now: float) -> None:
        while self._heap and self._heap[0][0] <= now:
            if action := self._actions.pop(heappop(self._heap)[1], None):
                action()
