"""A whole trace as arrays, on a clock that ticks only when a request arrives.

Whatever a schedule does between two arrivals it can do at the earlier one instead: no window has opened
since, no weight or size has changed, and waiting costs no more. So the distinct arrival times, the
*instants*, are the only times that matter, and a deadline is the last instant that it allows.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..stream.model import Capacity, Request, RequestError, TooLargeError, shown
from .packed import Packed

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]


class Timeline:
    """One entry for each request, in the order given. Raises RequestError as the controller would."""

    def __init__(self, requests: Iterable[Request], capacity: Capacity) -> None:
        trace = Packed.of(requests)
        columns, arrivals = trace.columns, trace.columns.time
        for late in np.flatnonzero(arrivals[1:] < arrivals[:-1])[:1] + 1:
            raise RequestError(f"request {late} has time {arrivals[late]}, before that of the one ahead")
        sizes = columns.size if capacity.in_bytes else np.ones(len(trace), np.int64)
        for large in np.flatnonzero(sizes > capacity.limit)[:1]:
            raise TooLargeError(
                f"key {shown(trace.keys[columns.key[large]])} has {sizes[large]} bytes, "
                f"more than the cache's capacity of {capacity.limit}"
            )
        self.key: Ints = columns.key.astype(np.intp)
        self.names = trace.keys
        self.times: Floats = np.unique(arrivals)
        self.start = self.instant(arrivals)
        self.end = self.instant(columns.deadline)
        self.size = sizes
        """The room that the request's key takes up: 1 if the capacity counts objects."""
        self.weight: Floats = columns.weight
        self.penalty: Floats = columns.penalty
        self.delays = Delays(trace)

    def instant(self, times: Floats) -> Ints:
        """The last instant at or before each time."""
        return np.searchsorted(self.times, times, "right") - 1

    def end_within(self, cost: Floats, which: Ints | None = None) -> Ints:
        """Each request's last instant at which it has run up no more than its `cost` in delay."""
        which = np.arange(len(cost)) if which is None else which
        end, delayed = self.end[which], self.delays.present[which]
        which = which[delayed]
        waits = self.delays.longest_waits(which, cost[which])
        end[delayed] = np.minimum(end[delayed], self.instant(self.times[self.start[which]] + waits))
        return end

    def delay_at(self, which: Ints, instants: Ints) -> Floats:
        """What it costs these requests to wait until these instants."""
        return self.delays.cost(which, self.times[instants] - self.times[self.start[which]])


class Delays:
    """Every request's delay curve, end to end in one array so that many can be read at once."""

    def __init__(self, trace: Packed) -> None:
        self._curves, self._curve = trace.delays, trace.columns.delay
        seconds: list[float] = []
        costs: list[float] = []
        offsets = [0]
        for delay in self._curves:
            seconds += delay.times if delay else [0.0, 1.0]
            costs += delay.costs if delay else [0.0, 0.0]
            offsets.append(len(seconds))
        self.first: Ints = np.array(offsets[:-1], np.intp)[self._curve]
        self.last: Ints = np.array(offsets[1:], np.intp)[self._curve] - 1
        self.present: Flags = self._curve > 0
        self.seconds: Floats = np.array(seconds, float)
        self.costs: Floats = np.array(costs, float)

    def longest_waits(self, which: Ints, cost: Floats) -> Floats:
        """How long each of these requests can wait for at most its `cost`."""
        curves = (self._curves[curve] for curve in self._curve[which].tolist())
        pairs = zip(curves, cost.tolist(), strict=True)
        return np.fromiter((delay.longest_wait(most) if delay else np.inf for delay, most in pairs), float)

    def cost(self, which: Ints, waited: Floats) -> Floats:
        low, high = self.first[which], self.last[which]
        while (high - low > 1).any():
            middle = (low + high) // 2
            passed = self.seconds[middle] <= waited
            low, high = np.where(passed, middle, low), np.where(passed, high, middle)
        slope = (self.costs[high] - self.costs[low]) / (self.seconds[high] - self.seconds[low])
        return self.costs[low] + slope * (waited - self.seconds[low])


def ranges(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Every pair (i, n) with `first[i] <= n < stop[i]`, as two arrays."""
    counts = np.maximum(stop - first, 0)
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts - first)[owner]
