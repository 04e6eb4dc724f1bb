"""Putting a file's requests in order of time, in bounded memory."""

from collections import deque
from heapq import heappop, heappush
from math import inf

from ..model import Request

MAX_HELD = 100_000
MAX_HELD_BYTES = 64 << 20
LEAP_SECONDS = 86400.0


class Sorter:
    """Holds each request until the file's clock is `window` seconds past it. Ties keep the file's order.

    A lone request more than a day ahead of those on both sides of it keeps its time, but does not move
    the clock: one mistyped year would otherwise make all the rest of the file late.
    """

    def __init__(self, window: float) -> None:
        self.reordered = 0
        self.newest = -inf  # the file's clock
        self._window = window
        self._released = -inf
        self._ordered: deque[Request] = deque()
        self._strays: list[tuple[float, int, Request]] = []  # a heap
        self._leap: Request | None = None
        self._bytes = 0

    def is_too_late(self, time: float, out: list[Request]) -> bool:
        """Call this before each `add`. A request that is too late must be given the time `newest`."""
        if self._leap is not None:
            leap, self._leap = self._leap, None
            if self.newest - self._window <= time < leap.time - LEAP_SECONDS:
                self._stray(leap)
            else:
                self.newest = leap.time
                self.add(leap, out)
        return time < self.newest - self._window or time < self._released

    def add(self, request: Request, out: list[Request], hold: bool = True) -> None:
        """Take a request, and append to `out` those whose turn has come.

        Requests that are known to be in order need no `hold`, as long as none before them had one.
        """
        time, ordered, strays = request.time, self._ordered, self._strays
        if not hold:
            self.newest = self._released = time
            out.append(request)
            return
        if time < self.newest:
            self._stray(request)
        elif time > self.newest + LEAP_SECONDS > -inf and self._window:
            self._leap = request
            return
        else:
            self.newest = time
            ordered.append(request)
            self._bytes += _footprint(request)
        horizon = self.newest - self._window
        while ordered or strays:
            is_stray = bool(strays) and (not ordered or strays[0][0] < ordered[0].time)
            first = strays[0][2] if is_stray else ordered[0]
            if (
                first.time > horizon
                and len(ordered) + len(strays) <= MAX_HELD
                and self._bytes <= MAX_HELD_BYTES
            ):
                break
            if is_stray:
                heappop(strays)
                self.newest = max(self.newest, first.time)
            else:
                ordered.popleft()
            self._released = first.time
            self._bytes -= _footprint(first)
            out.append(first)

    def close(self) -> list[Request]:
        rest = [*self._ordered, *(stray[2] for stray in sorted(self._strays))]
        return sorted([*rest, self._leap] if self._leap else rest, key=lambda request: request.time)

    def _stray(self, request: Request) -> None:
        self.reordered += 1
        self._bytes += _footprint(request)
        heappush(self._strays, (request.time, self.reordered, request))


def _footprint(request: Request) -> int:
    """Roughly the memory of the parts that a record can make large."""
    size = len(request.key)
    if request.series is not None:
        size += len(request.series)
    if request.delay is not None:
        size += 64 * len(request.delay.times)
    return size if type(request.id) is int else size + 32 * len(str(request.id))
