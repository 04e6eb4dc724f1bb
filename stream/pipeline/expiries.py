"""When each copy's time to live ends."""

from collections.abc import Collection, Iterator
from math import inf

from sortedcontainers import SortedList


class Expiries:
    def __init__(self, ttl: float | None, keys: Collection[str]) -> None:
        """`keys` is a live view of the keys in the cache."""
        self._ttl, self._keys = ttl, keys
        self._in_order: SortedList[tuple[float, str]] = SortedList()
        self._of: dict[str, float] = {}

    @property
    def due(self) -> float:
        when: float = self._in_order[0][0] if self._in_order else inf
        return when

    def start(self, key: str, loaded_at: float) -> float:
        """Returns when the copy expires."""
        if self._ttl is None:
            return inf
        if len(self._of) > 2 * len(self._keys) + 64:  # Most are for keys long evicted.
            self._of = {key: when for key, when in self._of.items() if key in self._keys}
            self._in_order = SortedList((when, key) for key, when in self._of.items())
        if key in self._of:
            self._in_order.remove((self._of[key], key))
        when = self._of[key] = loaded_at + self._ttl
        self._in_order.add((when, key))
        return when

    def take(self, now: float) -> Iterator[str]:
        """The keys whose time has ended. Some may have left the cache already."""
        while self.due <= now:
            key = self._in_order.pop(0)[1]
            del self._of[key]
            yield key
