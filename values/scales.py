"""How much room a value takes, and what it would cost to load again."""

from collections.abc import Callable
from typing import Any, Literal

from ..stream.model import MAX_NUMBER, Capacity, UsageError, shown

SizeOf = Callable[[Any, Any], int]
WeightOf = Callable[[Any, Any], float] | Literal["time"]

_SHORTEST = 1e-6  # No load counts as quicker, whatever a coarse clock says.
_MEMORY = 64  # about how many values the typical size and weight look back on


def amount(name: str, value: Any) -> float:
    """Return a user's number, if it is finite and not negative."""
    try:
        if not isinstance(value, bool) and 0 <= value <= MAX_NUMBER:
            return float(value)
    except TypeError:
        pass
    raise UsageError(f"{name} must be a finite number, 0 or more, not {shown(value)}")


class Scales:
    def __init__(self, capacity: Capacity, size_of: SizeOf | None, weight_of: WeightOf | None) -> None:
        if capacity.in_bytes and not callable(size_of):
            raise UsageError("a capacity in bytes needs size_of(key, value), such as lambda k, v: len(v)")
        if size_of is not None and not capacity.in_bytes:
            raise UsageError(f'size_of needs a capacity in bytes, such as "{capacity.limit}B" or "1GiB"')
        if not (weight_of is None or weight_of == "time" or callable(weight_of)):
            raise UsageError(f'weight_of must be a function (key, value) or "time", not {shown(weight_of)}')
        self._limit, self._size_of, self._weight_of = capacity.limit, size_of, weight_of
        self._size, self._weight = 1.0, 0.001 if weight_of == "time" else 1.0
        self._seen = 0
        self.vary = size_of is not None or weight_of is not None
        """Whether one value can differ from another."""

    @property
    def typical(self) -> tuple[int, float]:
        """The size and weight to expect of a value that has not been loaded yet."""
        return int(self._size), self._weight

    def measure(self, key: Any, value: Any, seconds: float | None) -> tuple[int, float]:
        """A value's size and weight. `seconds` is how long it took to load, if it was loaded."""
        size, weight = 1, self._weight
        if self._size_of is not None:
            size = max(1, round(amount("the result of size_of", self._size_of(key, value))))
        if callable(self._weight_of):
            weight = amount("the result of weight_of", self._weight_of(key, value))
        elif self._weight_of is not None and seconds is not None:
            weight = max(seconds, _SHORTEST)
        if size <= self._limit:
            self._seen = seen = min(self._seen + 1, _MEMORY)
            self._size += (size - self._size) / seen
            self._weight += (weight - self._weight) / seen
        return size, weight
