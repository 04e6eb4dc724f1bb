"""Each key's cheapest stays in a cache where space is rented, not limited, as a shortest path.

Take one key's requests in order of arrival. Node HELD(j) says that requests up to j are answered and the
key is resident when j arrives; DONE(j) says only that they are answered. The edges are

    HELD(j-1) -> HELD(j)   keep the key, and pay rent
    DONE(i)   -> HELD(j)   load it at an instant y after arrival j-1, and keep it until arrival j: pay its
                           weight, the delay or penalty of the requests between i and j, and rent from y
    HELD(j)   -> DONE(j)   free; they are one node unless dropping j can pay
    DONE(j-1) -> DONE(j)   drop j

Invariant: the distance to DONE(j) is at most the cost of any stays that answer requests up to j. That cost
never falls as j grows, so of several loads that differ only in i, the one from the least i stands for all.
Every short cut below errs downwards, and so keeps the bound valid.
"""

from typing import NamedTuple

import numpy as np

from .paths import Edges, Paths
from .timeline import Flags, Floats, Ints, Timeline, ranges

LONGEST_CHAIN = 256
"""Requests of a key that are solved one after another, or a 200th of the trace if that is more."""
LOADS_PER_REQUEST = 24
"""How many ways to gather waiting requests into one load are priced exactly, on average."""
KNOTS_PER_REQUEST = 2
"""At how many knots a load is priced, on average."""
FEWEST_REQUESTS = 10_000
"""A shorter trace has the allowances of one this long."""


class _Loads(NamedTuple):
    """Instants at which a load may be best. `cause` is a request that must be waiting for that to be so."""

    step: Ints
    instant: Ints
    weight: Floats
    cause: Ints


class Stays:
    """The graph for a whole trace.

    Rent may change freely from instant to instant unless requests have delay costs. Then its rate per
    second must be constant between `knots`, which leaves few instants at which a load can be best.
    """

    def __init__(self, line: Timeline) -> None:
        self._line = line
        self._span = len(line.times) + 1  # chain * span + instant sorts by chain, then by time
        # With space for rent, a load at arrival is always possible: nobody loses more than the weight.
        hard = line.penalty >= line.weight
        end = line.end_within(np.minimum(line.weight, line.penalty))
        order = np.argsort(line.key, kind="stable")
        self._request = request = self._needed(order, hard, end)
        self._start, self._end, self._hard = line.start[request], end[request], hard[request]
        self._weight, self._delayed = line.weight[request], line.delays.present[request]
        self._size = _smallest_so_far(line, order)[request]
        self.refund = self._split(line.key[request])
        """What the paths pay too much because long chains were cut."""
        self._scale = max(len(request), FEWEST_REQUESTS)
        self.knots: Ints | None = None
        self.paths = self._connect(self._candidates())

    def _needed(self, order: Ints, hard: Flags, end: Ints) -> Ints:
        """Leave out the requests that a later hard request inside their window serves for free."""
        line = self._line
        key, weight = line.key[order], line.weight[order]
        varies = np.zeros(len(line.names), bool)
        varies[key[1:][(key[1:] == key[:-1]) & (weight[1:] != weight[:-1])]] = True
        due = key * self._span + end[order]
        soonest = _suffix_min(np.where(hard[order], due, (key + 1) * self._span - 1))
        covered = np.append(soonest[1:] <= due[:-1], False)
        needed: Ints = order[~covered | varies[key] | line.delays.present[order]]
        return needed

    def _split(self, key: Ints) -> float:
        """Break each key's requests into short pieces that can be solved side by side.

        A request that cannot wait fixes the key as resident, so a piece may end there at no loss. Where
        there is none for long, a new chain starts, as if for another key. The two chains then pay for at
        most one load more than the key would, and that load is refunded.
        """
        steps = np.arange(len(key))
        self._urgent = self._hard & (self._end == self._start)
        self._first = np.append(True, key[1:] != key[:-1])
        opens = self._first | np.append(False, self._urgent[:-1])
        depth = steps - np.maximum.accumulate(np.where(opens, steps, 0))
        longest = max(LONGEST_CHAIN, len(key) // 200)
        cuts = np.flatnonzero((depth > 0) & (depth % longest == 0))
        self._first[cuts] = True
        self._depth = depth % longest
        self._base = (np.cumsum(self._first) - 1) * self._span
        self._arrival = self._base + self._start
        return float(np.maximum(self._weight[cuts - 1], self._weight[cuts]).sum())

    def _candidates(self) -> _Loads:
        """A load's cost less its rent is linear between these instants, or falls towards the next."""
        steps, start, end, weight = np.arange(len(self._start)), self._start, self._end, self._weight
        # A request may wait for a later one that makes the key cheaper. Give it that weight at once.
        reach = np.searchsorted(self._arrival, self._base + end, "right")
        dearer = np.flatnonzero(~self._first[1:] & (weight[1:] > weight[:-1])) + 1
        parts = [
            _Loads(steps, start, _least_ahead(weight, reach), steps),
            self._between(steps, end),
            self._between(dearer, start[dearer] - 1),
        ]
        if self._delayed.any():
            line, delayed = self._line, np.flatnonzero(self._delayed)
            curves, request = line.delays, self._request[delayed]
            owner, point = ranges(curves.first[request] + 1, curves.last[request])
            owner = delayed[owner]
            bend = line.instant(line.times[start[owner]] + curves.seconds[point])
            for instant in (bend, bend + 1):
                inside = instant < end[owner]
                parts.append(self._between(owner[inside], instant[inside]))
            parts.append(self._between(steps[~self._hard], end[~self._hard] + 1))
            parts.append(self._at_knots(delayed))
        return _Loads(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _between(self, cause: Ints, instant: Ints) -> _Loads:
        """Loads at those of the instants that lie strictly between two arrivals of the cause's chain."""
        place = self._base[cause] + instant
        step = np.minimum(np.searchsorted(self._arrival, place), len(self._arrival) - 1)
        keep = (self._arrival[step] > place) & (self._base[step] == self._base[cause]) & ~self._first[step]
        return _Loads(step[keep], instant[keep], self._weight[step[keep] - 1], cause[keep])

    def _at_knots(self, delayed: Ints) -> _Loads:
        """Choose as many knots as the graph can afford, and load at each while a delay is running up."""
        base, last = self._base[delayed], self._span - 2
        closing = self._start[np.searchsorted(self._base, base, "right") - 1]
        end = np.minimum(self._end[delayed], closing)
        reached = np.append(-1, np.maximum.accumulate(base + end)[:-1]) - base
        start = np.maximum(self._start[delayed], reached)
        running = int(np.maximum(end - start, 0).sum())
        spacing = 1 + running // (KNOTS_PER_REQUEST * self._scale)
        self.knots = np.append(np.arange(0, last, spacing), last)
        owner, knot = ranges(start // spacing + 1, end // spacing + 1)
        loads = self._between(delayed[owner], knot * spacing)
        return loads._replace(cause=loads.step)

    def _connect(self, loads: _Loads) -> Paths:
        count, start, size = len(self._start), self._start, self._size
        steps, soft = np.arange(count), np.flatnonzero(~self._hard)
        held = steps + 1
        done = np.where(self._hard, held, held + count)

        def edges(tail: Ints, head: Ints, step: Ints, cost: Floats, since: Ints) -> Edges:
            return Edges(tail, head[step], cost, size[step], since, start[step])

        def after(nodes: Ints, earlier: Ints, step: Ints) -> Ints:
            """The node of an earlier step, or node 0 if that step lies before this one's piece."""
            return np.where(earlier < step - self._depth[step], 0, nodes[earlier])

        kept = steps[~self._first]
        penalty = self._line.penalty[self._request[soft]]
        parts = [
            edges(after(held, kept - 1, kept), held, kept, np.zeros(len(kept)), start[kept - 1]),
            edges(held[soft], done, soft, np.zeros(len(soft)), start[soft]),
            edges(after(done, soft - 1, soft), done, soft, penalty, start[soft]),
        ]
        for earlier, which, cost in self._gatherings(loads):
            step = loads.step[which]
            parts.append(edges(after(done, earlier, step), held, step, cost, loads.instant[which]))
        level = np.concatenate([[-1], 2 * self._depth, 2 * self._depth + 1])
        return Paths(parts, level, done[self._urgent | np.append(self._first[1:], True)])

    def _gatherings(self, loads: _Loads) -> list[tuple[Ints, Ints, Floats]]:
        """For each load, walk back over the requests that it could answer.

        Gives arrays of (the last step left to earlier stays, the load, its cost without rent).
        """
        line, due = self._line, self._base + self._end
        place = self._base[loads.step] + loads.instant
        hard_due = _suffix_min(np.where(self._hard, due, self._base + self._span - 1))
        # The walk ends at a hard request that is past its end, or where all before are and can be dropped.
        stop = np.searchsorted(np.minimum(hard_due, np.maximum.accumulate(due)), place)
        stop = np.maximum(stop, loads.step - self._depth[loads.step]) - 1
        useful = np.flatnonzero(stop < loads.cause)
        costly = np.append(-1, np.flatnonzero(self._delayed | ~self._hard))
        which, cost, found = useful, loads.weight.copy(), []
        cursor = np.searchsorted(costly, loads.step[which]) - 1
        budget = LOADS_PER_REQUEST * self._scale
        while len(which) and budget > 0:  # Once it is spent, requests further back wait for free.
            going = costly[cursor] > stop[which]
            which, cursor = which[going], cursor[going]
            step, instant = costly[cursor], loads.instant[which]
            request = self._request[step]
            loss = np.where(instant > self._end[step], line.penalty[request], line.delay_at(request, instant))
            matters = (loss > 0) & (step < loads.cause[which])
            found.append((step[matters], which[matters], cost[which[matters]]))
            cost[which] += loss
            cursor -= 1
            budget -= len(which)
        return [*found, (stop[useful], useful, cost[useful])]


def _smallest_so_far(line: Timeline, order: Ints) -> Floats:
    """For each request, the least size that its key can be resident with. `order` sorts by key."""
    sizes, rank = np.unique(line.size, return_inverse=True)
    offset, smallest = line.key[order] * len(sizes), np.empty(len(order))
    smallest[order] = sizes[np.minimum.accumulate(rank[order] - offset) + offset]
    return smallest


def _suffix_min(values: Ints) -> Ints:
    return np.minimum.accumulate(values[::-1])[::-1]


def _least_ahead(values: Floats, stop: Ints) -> Floats:
    """`min(values[i:stop[i]])` for every i, by doubling."""
    length, least = stop - np.arange(len(values)), values.copy()
    table, width = values, 1
    while (longer := np.flatnonzero(length >= 2 * width)).size:
        table, width = np.minimum(table[:-width], table[width:]), 2 * width
        least[longer] = np.minimum(table[longer], table[stop[longer] - width])
    return least
