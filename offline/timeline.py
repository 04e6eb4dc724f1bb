"""A whole trace as arrays, on a clock that ticks only when a request arrives.

Whatever a schedule does between two arrivals it can do at the earlier one instead: no window has opened
since, no weight or size has changed, and waiting costs no more. So the distinct arrival times, the
*instants*, are the only times that matter, and a deadline is the last instant that it allows.
"""

from collections.abc import Sequence
from math import inf

import numpy as np
from numpy.typing import NDArray

from ..stream.model import Capacity, Request, RequestError, TooLargeError, shown

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]


class Timeline:
    """One entry for each request, in the order given. Raises RequestError as the controller would."""

    def __init__(self, requests: Sequence[Request], capacity: Capacity) -> None:
        self.requests = requests
        arrivals = np.array([r.time for r in requests], float)
        for late in np.flatnonzero(arrivals[1:] < arrivals[:-1])[:1] + 1:
            raise RequestError(f"request {late} has time {arrivals[late]}, before that of the one ahead")
        sizes = np.array([r.size for r in requests] if capacity.in_bytes else [1] * len(requests), np.int64)
        for large in np.flatnonzero(sizes > capacity.limit)[:1]:
            raise TooLargeError(
                f"key {shown(requests[large].key)} has {sizes[large]} bytes, "
                f"more than the cache's capacity of {capacity.limit}"
            )
        numbers: dict[str, int] = {}
        self.key: Ints = np.array([numbers.setdefault(r.key, len(numbers)) for r in requests], np.intp)
        self.names = list(numbers)
        self.times: Floats = np.unique(arrivals)
        self.start = self.instant(arrivals)
        self.end = self.instant(np.array([r.deadline for r in requests], float))
        self.size = sizes
        """The room that the request's key takes up: 1 if the capacity counts objects."""
        self.weight: Floats = np.array([r.weight for r in requests], float)
        self.penalty: Floats = np.array([inf if r.penalty is None else r.penalty for r in requests], float)
        self.delays = Delays(requests)

    def instant(self, times: Floats) -> Ints:
        """The last instant at or before each time."""
        return np.searchsorted(self.times, times, "right") - 1

    def end_within(self, cost: Floats, which: Ints | None = None) -> Ints:
        """Each request's last instant at which it has run up no more than its `cost` in delay."""
        which = np.arange(len(cost)) if which is None else which
        end, delayed = self.end[which], self.delays.present[which]
        which = which[delayed]
        waits = [
            delay.longest_wait(limit)
            for number, limit in zip(which.tolist(), cost[which].tolist(), strict=True)
            if (delay := self.requests[number].delay)
        ]
        end[delayed] = np.minimum(end[delayed], self.instant(self.times[self.start[which]] + waits))
        return end

    def delay_at(self, which: Ints, instants: Ints) -> Floats:
        """What it costs these requests to wait until these instants."""
        return self.delays.cost(which, self.times[instants] - self.times[self.start[which]])


class Delays:
    """Every request's delay curve, end to end in one array so that many can be read at once."""

    def __init__(self, requests: Sequence[Request]) -> None:
        seconds, costs = [0.0, 1.0], [0.0, 0.0]  # The curve of a request that waits for free.
        self.first: Ints = np.zeros(len(requests), np.intp)
        self.last: Ints = np.ones(len(requests), np.intp)
        for number, request in enumerate(requests):
            if request.delay is not None and request.delay.costs[-1]:
                self.first[number] = len(seconds)
                seconds += request.delay.times
                costs += request.delay.costs
                self.last[number] = len(seconds) - 1
        self.present: Flags = self.first > 0
        self.seconds: Floats = np.array(seconds, float)
        self.costs: Floats = np.array(costs, float)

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
