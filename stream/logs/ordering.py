"""Putting a file's requests in order of time, in bounded memory."""

from collections import deque
from heapq import heappop, heappush
from math import inf
from operator import attrgetter

from ..model import Request

MAX_HELD = 100_000
MAX_HELD_BYTES = 64 << 20
LEAP_SECONDS = 86400.0
FIRST_WINDOW = 10.0
_MARGIN = 4  # A window that grows is this many times the worst disorder so far.
_SMALL_BYTES = 256  # For such requests, the limit on their number is enough.


def are_small(requests: list[Request]) -> bool:
    """Whether they are surely small enough for `Sorter.add_in_order`."""
    for each in requests:
        if each.delay is not None or type(each.id) is not int:
            return False
        if len(each.key) + len(each.series or "") > _SMALL_BYTES:
            return False
    return True


class Sorter:
    """Holds each request until the file's clock is `window` seconds past it. Ties keep the file's order.

    A lone request more than a day ahead of those on both sides of it keeps its time, but does not move
    the clock: one mistyped year would otherwise make all the rest of the file late.

    With no `window`, it starts at FIRST_WINDOW and grows with the disorder that is met.
    """

    def __init__(self, window: float | None) -> None:
        self.reordered = 0
        self.newest = -inf  # the file's clock
        self._grows = window is None
        self._window = FIRST_WINDOW if window is None else window
        self._released = -inf
        self._ordered: deque[Request] = deque()
        self._strays: list[tuple[float, int, Request]] = []  # a heap
        self._leap: Request | None = None
        self._large: dict[Request, int] = {}
        self._held = self._bytes = 0
        self._is_full = False

    def is_too_late(self, time: float, out: list[Request]) -> bool:
        """Call this before each `add`. A request that is too late must be given the time `newest`."""
        if self._grows and time < self.newest:
            self._window = max(self._window, _MARGIN * (self.newest - time))
        if self._leap is not None:
            leap, self._leap = self._leap, None
            if self.newest - self._window <= time < leap.time - LEAP_SECONDS:
                self._stray(leap)
            else:
                self.newest = leap.time
                self.add(leap, out)
        return time < self.newest - self._window or time < self._released

    def add(self, request: Request, out: list[Request], hold: bool = True) -> None:
        """Take a request. If too many are then held, the earliest are appended to `out`.

        Requests that are known to be in order need no `hold`, as long as none before them had one.
        """
        time, newest = request.time, self.newest
        if not hold:
            self.newest = self._released = time
            out.append(request)
            return
        if time < newest:
            self._stray(request)
        elif time > newest + LEAP_SECONDS > -inf and self._window:
            self._leap = request
            return
        else:
            self.newest = time
            self._ordered.append(request)
            self._count(request)
        if self._is_full:
            self.release(out)

    def add_in_order(self, requests: list[Request]) -> bool:
        """Take small requests all at once, if they carry on in order. If not, none is taken."""
        times = [self.newest, *[request.time for request in requests]]
        if self._leap is not None or times[-1] > times[0] + LEAP_SECONDS or times != sorted(times):
            return False
        self.newest = times[-1]
        self._ordered.extend(requests)
        self._held += len(requests)
        return True

    def release(self, out: list[Request]) -> None:
        """Append to `out` the requests whose turn has come. How often this is called changes no order."""
        ordered, strays, large = self._ordered, self._strays, self._large
        horizon = self.newest - self._window
        while ordered or strays:
            is_stray = strays and (not ordered or strays[0][0] < ordered[0].time)
            first = strays[0][2] if is_stray else ordered[0]
            if first.time > horizon and self._held <= MAX_HELD and self._bytes <= MAX_HELD_BYTES:
                break
            if is_stray:
                heappop(strays)
                self.newest = max(self.newest, first.time)
            else:
                ordered.popleft()
            self._released = first.time
            self._held -= 1
            if large:
                self._bytes -= large.pop(first, 0)
            out.append(first)
        self._is_full = False

    def close(self) -> list[Request]:
        rest = [*self._ordered, *(stray[2] for stray in sorted(self._strays))]
        return sorted([*rest, self._leap] if self._leap else rest, key=attrgetter("time"))

    def _stray(self, request: Request) -> None:
        self.reordered += 1
        self._count(request)
        heappush(self._strays, (request.time, self.reordered, request))

    def _count(self, request: Request) -> None:
        size = len(request.key)  # roughly the memory of the parts that a record can make large
        if request.series is not None:
            size += len(request.series)
        if request.delay is not None:
            size += 64 * len(request.delay.times)
        if type(request.id) is not int:
            size += 32 * len(str(request.id))
        if size > _SMALL_BYTES:
            self._large[request] = size
            self._bytes += size
        self._held += 1
        self._is_full = self._held > MAX_HELD or self._bytes > MAX_HELD_BYTES
