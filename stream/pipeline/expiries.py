"""When each copy's time to live ends, and what its origin allows after that."""

import re
from collections.abc import Iterator
from math import inf

from sortedcontainers import SortedList

from .adapter import Stored

_STALE_IF_ERROR = re.compile(r'(?:^|,)\s*stale-if-error\s*=\s*"?([0-9]{1,12})', re.IGNORECASE)
_NEVER_STALE = re.compile(r"(?:^|,)\s*(?:must|proxy)-revalidate\s*(?:$|,)", re.IGNORECASE)


def stale_for(stored: Stored, ours: float) -> float:
    """For how long after it expires a copy may stand in for an origin that fails (RFC 5861)."""
    control = stored.headers.get("cache-control", "")
    if _NEVER_STALE.search(control):
        return 0.0
    return max(ours, float(theirs[1])) if (theirs := _STALE_IF_ERROR.search(control)) else ours


class Expiries:
    def __init__(self, ttl: float | None) -> None:
        self._ttl = ttl
        self._in_order: SortedList[tuple[float, str]] = SortedList()
        self._of: dict[str, float] = {}

    @property
    def due(self) -> float:
        when: float = self._in_order[0][0] if self._of else inf
        return when

    def start(self, key: str, loaded_at: float) -> float:
        """Returns when the copy expires."""
        if self._ttl is None:
            return inf
        self.stop(key)
        when = self._of[key] = loaded_at + self._ttl
        self._in_order.add((when, key))
        return when

    def stop(self, key: str) -> None:
        if key in self._of:
            self._in_order.remove((self._of.pop(key), key))

    def take(self, now: float) -> Iterator[tuple[float, str]]:
        """The keys whose time has ended, each after that time."""
        while self.due <= now:
            when, key = self._in_order.pop(0)
            del self._of[key]
            yield when, key
