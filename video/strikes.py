"""Giving up on fetches that keep failing."""

import time
from collections.abc import Hashable

from .recent import Recent

_PAUSE = 60.0
_MEMORY = 600.0


class Strikes:
    """A key that fails is left alone for a minute. So is its source, once `limit` keys have failed in a row.

    After that minute, one more failure is enough. A source is whatever fails together, such as a folder.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._keys: Recent[bool] = Recent(_PAUSE)
        self._sources: Recent[tuple[int, float]] = Recent(_MEMORY)  # failures in a row, and the last's time

    def given_up(self, key: str, source: Hashable) -> bool:
        failures, last = self._sources.get(source) or (0, 0.0)
        return bool(self._keys.get(key)) or (failures >= self._limit and time.monotonic() < last + _PAUSE)

    def failed(self, key: str, source: Hashable) -> None:
        if not self._keys.get(key):
            self._keys.put(key, True)
            failures, _ = self._sources.get(source) or (0, 0.0)
            self._sources.put(source, (failures + 1, time.monotonic()))

    def succeeded(self, source: Hashable) -> None:
        self._sources.forget(source)
