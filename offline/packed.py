"""A whole trace in columns: 60 bytes a request, where Request objects take several times that."""

from array import array
from collections.abc import Iterable, Iterator
from itertools import islice
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..stream.engine.ledger import Summary
from ..stream.model import Capacity, Delay, Request

_NO_INDEX = -(2**63)
_BATCH = 4096


class Columns(NamedTuple):
    """One entry for each request. Keys, delays and series are places in the trace's lists of them."""

    key: NDArray[np.int32]
    time: NDArray[np.float64]
    deadline: NDArray[np.float64]
    weight: NDArray[np.float64]
    size: NDArray[np.int64]
    penalty: NDArray[np.float64]
    """Infinite for a request that must be served."""
    delay: NDArray[np.int32]
    series: NDArray[np.int32]
    position: NDArray[np.int64]
    """The request's `index` in its series."""


class Packed:
    """Iterating makes the requests anew, without their ids."""

    def __init__(
        self, columns: Columns, keys: list[str], delays: list[Delay | None], series: list[str | None]
    ) -> None:
        self.columns, self.keys, self.delays, self._series = columns, keys, delays, series

    @classmethod
    def of(cls, requests: Iterable[Request]) -> "Packed":
        if isinstance(requests, Packed):
            return requests
        keys: dict[str, int] = {}
        series: dict[str | None, int] = {}
        curves: dict[tuple[float, ...], int] = {(): 0}
        delays: list[Delay | None] = [None]
        stores: list[array[Any]] = [array(code) for code in "idddqdiiq"]

        def curve_of(delay: Delay) -> int:
            curve = (*delay.times, *delay.costs) if delay.costs[-1] else ()
            if curve not in curves:
                curves[curve] = len(delays)
                delays.append(delay)
            return curves[curve]

        unread = iter(requests)
        while batch := list(islice(unread, _BATCH)):
            values: tuple[list[Any], ...] = (
                [keys.setdefault(r.key, len(keys)) for r in batch],
                [r.time for r in batch],
                [r.deadline for r in batch],
                [r.weight for r in batch],
                [r.size for r in batch],
                [inf if r.penalty is None else r.penalty for r in batch],
                [0 if r.delay is None else curve_of(r.delay) for r in batch],
                [series.setdefault(r.series, len(series)) for r in batch],
                [_NO_INDEX if r.index is None else r.index for r in batch],
            )
            for store, column in zip(stores, values, strict=True):
                store.fromlist(column)
        columns = Columns(*(np.asarray(store) for store in stores))
        return cls(columns, list(keys), delays, list(series))

    def __len__(self) -> int:
        return len(self.columns.key)

    def __iter__(self) -> Iterator[Request]:
        keys, delays, names = self.keys, self.delays, self._series
        for low in range(0, len(self), _BATCH):
            rows = zip(*(column[low : low + _BATCH].tolist() for column in self.columns), strict=True)
            for key, time, deadline, weight, size, penalty, delay, series, position in rows:
                request = Request(
                    keys[key],
                    time,
                    weight=weight,
                    size=size,
                    penalty=None if penalty == inf else penalty,
                    delay=delays[delay],
                    series=names[series],
                    index=None if position == _NO_INDEX else position,
                )
                request.deadline = deadline  # It may be infinite, which no record can say.
                yield request

    def in_order(self) -> tuple["Packed", int]:
        """The requests by time, with ties as they were, and how many came after a later one."""
        time = self.columns.time
        moved = int((time < np.maximum.accumulate(time)).sum())
        if not moved:
            return self, 0
        order = np.argsort(time, kind="stable")
        return self._with(Columns._make(column[order] for column in self.columns)), moved

    def footprint(self, in_bytes: bool) -> int:
        """The room that holds every key at once, each at its largest size."""
        if not in_bytes:
            return len(self.keys)
        largest = np.zeros(len(self.keys))
        np.maximum.at(largest, self.columns.key, self.columns.size.astype(float))
        return int(largest.sum())

    def relayed(self, capacity: Capacity) -> Summary:
        """What the requests for keys that cannot fit come to, if they are dropped."""
        penalties = self.columns.penalty[self.columns.size > (capacity.limit if capacity.in_bytes else inf)]
        return Summary(requests=len(penalties), dropped=len(penalties), penalty_cost=float(penalties.sum()))

    def too_large(self, capacity: Capacity) -> int:
        """How many requests are for keys that cannot fit."""
        return int((self.columns.size > capacity.limit).sum()) if capacity.in_bytes else 0

    def as_replayed(self, capacity: Capacity) -> "Packed":
        """The requests that fit. Those for one key at one time get the weight and size of the last."""
        columns = self.columns
        if self.too_large(capacity):
            fits = columns.size <= capacity.limit
            columns = Columns._make(column[fits] for column in columns)
        order = np.argsort(columns.key, kind="stable")
        ends = np.flatnonzero(np.append(np.diff(columns.key[order]) | (np.diff(columns.time[order]) != 0), 1))
        if len(ends) < len(order):
            last = np.empty_like(order)
            last[order] = np.repeat(order[ends], np.diff(ends, prepend=-1))
            columns = columns._replace(weight=columns.weight[last], size=columns.size[last])
        return self._with(columns)

    def with_slack(self, seconds: float) -> "Packed":
        """The same requests with later deadlines, to the microsecond."""
        deadline = np.maximum(self.columns.deadline, np.round(self.columns.deadline + seconds, 6))
        return self._with(self.columns._replace(deadline=deadline))

    def without_slack(self) -> "Packed":
        return self._with(self.columns._replace(deadline=self.columns.time))

    @property
    def can_wait(self) -> float:
        """The part of the requests that have some slack."""
        return float((self.columns.deadline > self.columns.time).mean())

    def _with(self, columns: Columns) -> "Packed":
        return Packed(columns, self.keys, self.delays, self._series)
