"""The vocabulary that every layer shares: requests, commands, capacities and errors."""

from __future__ import annotations

import copyreg
import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

COMPILED = not __file__.endswith((".py", ".pyc"))
"""Whether the decisions run as machine code. Either all of their modules do, or none."""

MAX_RECORD_BYTES = 1 << 20
MAX_KEY_BYTES = 4096
MAX_NESTING = 16
MAX_WINDOWS = 1_000_000
MAX_NUMBER = 1e30  # Far above any real cost or time, and low enough that no sum overflows.
MAX_SIZE = 2**63 - 1


class DuecacheError(Exception):
    """The base of every error that duecache raises on purpose. Its text is one line for the user."""


class RequestError(DuecacheError, ValueError):
    """One request cannot be taken. The sender is at fault, and no other request is affected."""


class TooLargeError(RequestError):
    """The key cannot fit, whatever is evicted."""


class UsageError(DuecacheError, ValueError):
    """A setting, or an input as a whole, is unusable."""


def shown(value: object) -> str:
    """A user's value for an error message: quoted, on one line, and short."""
    text = "a huge number" if isinstance(value, int) and value.bit_length() > 256 else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _amount(name: str, value: Any, lowest: float = 0) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise RequestError(f"{name} must be a number, not {shown(value)}")
    if not -MAX_NUMBER <= value <= MAX_NUMBER:
        raise RequestError(f"{name} must be finite and at most {MAX_NUMBER:g}, not {shown(value)}")
    if value < lowest:
        raise RequestError(f"{name} must be {lowest:g} or more, not {shown(value)}")
    return value


def check_key(key: object) -> str:
    """Return `key` if it can name an object."""
    if not isinstance(key, str):
        raise RequestError(f"key must be text, not {shown(key)}")
    try:
        length = len(key.encode())
    except UnicodeEncodeError:
        raise RequestError(f"key is not valid Unicode: {shown(key)}") from None
    if not length:
        raise RequestError("key is empty")
    if length > MAX_KEY_BYTES:
        raise RequestError(f"key has {length} bytes, over the limit of {MAX_KEY_BYTES}")
    return key


def by_fields(value: object) -> tuple[Any, ...]:
    """How to copy or pickle one of this file's objects, in one form whether or not it is compiled."""
    state: Any = object.__getstate__(value)
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    fields = {name: getattr(value, name) for name in getattr(value, "__dataclass_fields__", ())}
    state = None, {**(attributes or {}), **slots, **fields}
    return copyreg.__newobj__, (type(value),), state  # type: ignore[attr-defined]


def microseconds(time: float) -> float:
    """`round(time, 6)`, which is slow, and needed only where the scaled time is huge or near a tie."""
    scaled = time * 1e6
    if -2e15 < scaled < 2e15:
        whole = math.floor(scaled + 0.5)
        if abs(scaled - whole) <= 0.25:
            return whole / 1e6
    return round(time, 6)


class Delay:
    """The cost of waiting: linear between points, from (0, 0), with the last slope going on."""

    __slots__ = ("costs", "times")

    def __init__(self, spec: float | Sequence[Sequence[float]]) -> None:
        self.times, self.costs = [0.0], [0.0]
        points = spec if isinstance(spec, list | tuple) else [(1.0, _amount("delay", spec))]
        if not points:
            raise RequestError("delay needs at least one [seconds, total cost] point")
        for point in points:
            if not isinstance(point, list | tuple) or len(point) != 2:
                raise RequestError(f"a delay point must be [seconds, total cost], not {shown(point)}")
            seconds, cost = _amount("delay seconds", point[0]), _amount("delay cost", point[1])
            if seconds <= self.times[-1]:
                raise RequestError(f"delay seconds must rise from above 0: {seconds} after {self.times[-1]}")
            if cost < self.costs[-1]:
                raise RequestError(f"delay cost must not fall: {cost} after {self.costs[-1]}")
            if cost - self.costs[-1] > MAX_NUMBER * (seconds - self.times[-1]):
                raise RequestError(f"delay cost rises by more than {MAX_NUMBER:g} a second")
            self.times.append(float(seconds))
            self.costs.append(float(cost))

    def cost(self, waited: float) -> float:
        """The total cost of having waited this many seconds."""
        times, costs = self.times, self.costs
        end = bisect_left(times, waited, 1, len(times) - 1)
        rise = costs[end] - costs[end - 1]
        if not rise:
            return costs[end]
        return costs[end - 1] + rise * (waited - times[end - 1]) / (times[end] - times[end - 1])

    def longest_wait(self, cost: float) -> float:
        """The longest wait that costs at most `cost`; infinite if no wait costs more."""
        times, costs = self.times, self.costs
        end = bisect_right(costs, cost, 1, len(costs) - 1)
        rise = costs[end] - costs[end - 1]
        if not rise:
            return math.inf
        return times[end - 1] + (times[end] - times[end - 1]) * (cost - costs[end - 1]) / rise

    def __reduce__(self) -> tuple[Any, ...]:
        return by_fields(self)

    def __repr__(self) -> str:
        return f"Delay({list(zip(self.times, self.costs, strict=True))[1:]})"


class Request:
    """A wish that `key` be resident at some moment from `time` to `deadline`.

    The fields are those of a record (docs/formats.md). They are checked here and must not be changed
    afterwards. `deadline` overrules `within`; it is never before `time`, and is infinite for a request
    that has only a `delay`. An empty object takes up one byte. Requests compare by identity.
    """

    __slots__ = ("deadline", "delay", "id", "index", "key", "penalty", "series", "size", "time", "weight")

    def __init__(
        self,
        key: str,
        time: float = 0.0,
        *,
        deadline: float | None = None,
        within: float | None = None,
        weight: float = 1.0,
        size: int = 1,
        penalty: float | None = None,
        delay: Delay | float | Sequence[Sequence[float]] | None = None,
        series: str | None = None,
        index: int | None = None,
        id: Any = None,
    ) -> None:
        self._fill(key, time, deadline, within, weight, size, penalty, delay, series, index, id)

    def _fill(
        self,
        key: str,
        time: float,
        deadline: float | None,
        within: float | None,
        weight: float,
        size: int,
        penalty: float | None,
        delay: Delay | float | Sequence[Sequence[float]] | None,
        series: str | None,
        index: int | None,
        id: Any,
    ) -> Request:
        """Check the fields and set them. Readers call this on a blank request, as keywords cost more."""
        # Each check lets the usual case through at once: this runs for every record.
        if not (type(key) is str and 0 < len(key) <= MAX_KEY_BYTES and key.isascii()):
            check_key(key)
        if not (type(time) is float and 0 <= time <= MAX_NUMBER):
            time = float(_amount("time", time, -math.inf))
        if deadline is not None:
            if not (type(deadline) is float and time <= deadline <= MAX_NUMBER):
                deadline = max(time, float(_amount("deadline", deadline, -math.inf)))
        elif within is not None:
            if not (type(within) is float and 0 <= within <= MAX_NUMBER):
                _amount("within", within)
            # Rounded, so that 0.7 + 0.1 is the same moment as an arrival at 0.8.
            deadline = microseconds(time + within) if within else time
            if deadline < time:
                deadline = time
        else:
            deadline = time if delay is None else math.inf
        if not ((type(weight) is float or type(weight) is int) and 0 <= weight <= MAX_NUMBER):
            _amount("weight", weight)
        if not (type(size) is int and 0 < size <= MAX_SIZE):
            if _amount("size", size) % 1 or size > MAX_SIZE:
                raise RequestError(f"size must be a whole number of bytes below 2**63, not {shown(size)}")
            size = int(size) or 1
        if series is not None and not (type(series) is str and len(series) <= MAX_KEY_BYTES):
            raise RequestError(f"series must be text of at most {MAX_KEY_BYTES} letters, not {shown(series)}")
        if index is not None and not (type(index) is int and -MAX_SIZE <= index <= MAX_SIZE):
            raise RequestError(f"index must be a whole number below 2**63, not {shown(index)}")
        self.key = key
        self.time = time
        self.deadline: float = deadline
        self.weight = weight
        self.size = size
        self.penalty = None if penalty is None else _amount("penalty", penalty)
        self.delay = delay if delay is None or isinstance(delay, Delay) else Delay(delay)
        self.series = series
        self.index = index
        self.id = id
        return self

    def _delay_cost(self, now: float) -> float:
        """What waiting has cost, if the request is answered now."""
        return 0.0 if self.delay is None else self.delay.cost(max(0.0, min(now, self.deadline) - self.time))

    def _replace(self, **changes: Any) -> Request:
        """An unchecked copy with some fields changed."""
        copy = Request.__new__(Request)
        copy.key, copy.time, copy.deadline, copy.id = self.key, self.time, self.deadline, self.id
        copy.weight, copy.size, copy.penalty, copy.delay = self.weight, self.size, self.penalty, self.delay
        copy.series, copy.index = self.series, self.index
        for name, value in changes.items():
            setattr(copy, name, value)
        return copy

    def __reduce__(self) -> tuple[Any, ...]:
        return by_fields(self)

    def __repr__(self) -> str:
        names = ("time", "deadline", "weight", "size", "penalty", "delay", "series", "index", "id")
        fields = (f"{name}={value!r}" for name in names if (value := getattr(self, name)) is not None)
        return f"Request({self.key!r}, {', '.join(fields)})"


@dataclass
class Command:
    """One thing to do, in order.

    `request` is the one answered by a serve, drop or error, or the one whose weight and size a load has.
    An error means that pinned keys, or the key's own measured size, leave no room for it.
    """

    time: float
    op: Literal["load", "evict", "serve", "drop", "error"]
    key: str
    request: Request | None = None

    @property
    def id(self) -> Any:
        """The id of the request that this command answers, if it answers one."""
        return None if self.request is None or self.op == "load" else self.request.id

    def __reduce__(self) -> tuple[Any, ...]:
        return by_fields(self)


_CAPACITY = re.compile(r"([0-9][0-9_]*(?:\.[0-9]+)?)\s*(?:([kmgtp]i?)?(b))?", re.IGNORECASE)
_SCALES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "p": 10**15}
_SCALES |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40, "pi": 2**50}


@dataclass(frozen=True, slots=True)
class Capacity:
    """How much the cache may hold: `limit` objects, or `limit` bytes."""

    limit: int
    in_bytes: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.limit <= MAX_SIZE:
            raise UsageError(f"capacity must be at least 1 and below 2**63, not {shown(self.limit)}")

    @classmethod
    def parse(cls, spec: Capacity | int | str) -> Capacity:
        """Read `500` as objects, and `500B`, `1.5MB` or `2GiB` as bytes."""
        if isinstance(spec, Capacity):
            return spec
        match = _CAPACITY.fullmatch(str(spec).strip())
        if not match or ("." in match[1] and not match[2]):
            raise UsageError(
                f"capacity must be a number of objects (500) or of bytes (500MB, 2GiB), not {shown(spec)}"
            )
        scale = _SCALES[(match[2] or "").lower()]
        return cls(int(Decimal(match[1].replace("_", "")) * scale), in_bytes=bool(match[3]))

    def __str__(self) -> str:
        return f"{self.limit}B" if self.in_bytes else str(self.limit)
