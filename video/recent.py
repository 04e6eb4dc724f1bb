"""A small memory that forgets."""

import time
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")

_ENTRIES = 8192


class Recent(Generic[Value]):
    """Each value is kept for `seconds`, or until too many newer ones have come."""

    def __init__(self, seconds: float = 60.0) -> None:
        self._seconds = seconds
        self._entries: OrderedDict[Hashable, tuple[float, Value]] = OrderedDict()

    def get(self, key: Hashable) -> Value | None:
        entry = self._entries.get(key)
        return entry[1] if entry is not None and entry[0] > time.monotonic() else None

    def put(self, key: Hashable, value: Value) -> None:
        self.forget(key)
        self._entries[key] = (time.monotonic() + self._seconds, value)
        if len(self._entries) > _ENTRIES:
            self._entries.popitem(last=False)

    def forget(self, key: Hashable) -> None:
        self._entries.pop(key, None)
