"""A lower bound on the cost of every schedule, by Lagrangian relaxation of the capacity.

Charge rent for cache space in each gap between two instants, and lift the limit. Keys then no longer
compete, and each takes its own cheapest stays (stays.py). A schedule that fits pays at most the rent of the
whole capacity, so the keys' total less that rent is at most its cost, *whatever the prices*. The search
only makes the bound tighter, and may stop at any time.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from math import ceil, log
from time import monotonic

import numpy as np

from ..stream.model import Capacity, Request
from .stays import Stays
from .timeline import Floats, Timeline

MOMENTUM = 0.8
PATIENCE = 25
"""Rounds without a gain of `GAIN`, after which the search returns to its best prices at half the step."""
GAIN = 1e-4
SMALLEST_STEP = 0.004
SETTLED_ROUNDS, SETTLED_GAIN = 50, 0.003
"""A search cut short has still settled if it had this many rounds, and their later half gained no more."""
LONG_TRACE, LEVEL_ROUNDS, LEVEL_GAIN = 10_000, 2 * PATIENCE, 5e-4
"""With this many requests rounds are dear, and the search ends once so many of them have gained no more."""
MOST_ROUNDS = 3000
ROUNDING = 1e-10
"""The share of the sums that is given up, so that rounding errors cannot lift the bound."""


def lower_bound(
    requests: Iterable[Request],
    capacity: int | str | Capacity,
    *,
    seconds: float = 60.0,
    progress: Callable[[float], None] | None = None,
) -> float:
    """A total cost that no schedule for these requests can beat, even one that knows the future.

    `requests` are in order of time. The search ends when the bound stops rising or after about `seconds`;
    `progress` is given a rough fraction done after every round.
    """
    return search_bound(requests, Capacity.parse(capacity), seconds, progress or (lambda _: None))[0]


def search_bound(
    requests: Iterable[Request], room: Capacity, seconds: float, progress: Callable[[float], None]
) -> tuple[float, bool]:
    """The bound, and whether it had stopped rising before the time was up."""
    began, line = monotonic(), Timeline(requests, room)
    if not len(line.key):
        return 0.0, True
    costs = np.append(line.weight, line.penalty[np.isfinite(line.penalty)])
    whole = not line.delays.present.any() and not (costs % 1).any()
    best, market = [0.0], _Market(line, room.limit)  # The best so far, round by round.
    for value in islice(market.search(), MOST_ROUNDS):
        best.append(max(best[-1], float(ceil(value)) if whole else value))
        is_tuning = len(line.key) >= LONG_TRACE and market.step < 1 and len(best) > LEVEL_ROUNDS
        if is_tuning and market.has_gained and best[-1] <= (1 + LEVEL_GAIN) * best[-LEVEL_ROUNDS]:
            break
        spent = monotonic() - began
        if spent >= seconds:
            level = best[-1] <= (1 + SETTLED_GAIN) * best[len(best) // 2]
            return best[-1], level and len(best) > SETTLED_ROUNDS
        progress(max(spent / seconds, log(1 / market.step) / log(1 / SMALLEST_STEP)))
    return best[-1], True


class _Market:
    """Prices for space, one for each period. A period is one gap, or all the gaps between two knots."""

    def __init__(self, line: Timeline, limit: int) -> None:
        self._stays, self._limit = Stays(line), float(limit)
        knots = np.arange(len(line.times)) if self._stays.knots is None else self._stays.knots
        self._opening, self._gaps = knots[:-1], np.diff(knots)
        # Each gap's part of its period, by length in seconds.
        self._share = np.diff(line.times) / np.repeat(np.diff(line.times[knots]), self._gaps)
        # A price at which an average key pays its weight while the cache turns over once.
        self._guess = float(line.weight.sum()) / len(line.times) / limit
        self.step = 1.0
        self.has_gained = False  # over one price for all time. Until then, the step may be too long.

    def search(self) -> Iterator[float]:
        """Bounds, most of them better than the one before."""
        value, use = self._try(np.zeros(len(self._gaps)))
        yield value
        if not self._guess or (use <= 1).all():
            return

        # First one price for all time: bisect its logarithm until the cache is full on average.
        flat, stride, turned, full = log(self._guess), 2.0, False, None
        for _ in range(9):
            value, use = self._try(np.full(len(self._gaps), np.exp(flat)))
            yield value
            was_full, full = full, bool(np.average(use, weights=self._gaps) > 1)
            turned |= was_full not in (None, full)
            stride /= 2 if turned else 1
            flat += stride if full else -stride

        # Then ascent with momentum, in the logarithms: prices rise where space is overused.
        logs = best_logs = np.full(len(self._gaps), max(flat, log(self._guess) - 6))
        drift, best, mark, stalled = np.zeros(len(logs)), -np.inf, -np.inf, 0
        while self.step > SMALLEST_STEP:
            value, use = self._try(np.exp(logs))
            yield value
            if value > best:
                self.has_gained = best > -np.inf
                best, best_logs = value, logs
            mark, stalled = (value, 0) if value - GAIN * abs(value) > mark else (mark, stalled + 1)
            if stalled < PATIENCE:
                drift = MOMENTUM * drift + self.step * np.minimum(use - 1, 1)
                logs = np.clip(logs + drift, flat - 8, flat + 60)
            else:
                logs, drift, self.step, stalled = best_logs, np.zeros(len(logs)), self.step / 2, 0

    def _try(self, prices: Floats) -> tuple[float, Floats]:
        """The bound at these prices per gap, and the part of the capacity in use in each period."""
        rent, has_periods = np.zeros(len(self._share) + 1), self._stays.knots is not None
        np.cumsum(
            np.repeat(prices * self._gaps, self._gaps) * self._share if has_periods else prices, out=rent[1:]
        )
        total, taken = self._stays.paths.cheapest(rent)
        whole_cache = self._limit * float(rent[-1])
        value = total - whole_cache - self._stays.refund - ROUNDING * (total + whole_cache)
        taken = np.add.reduceat(taken * self._share, self._opening) if has_periods else taken
        return value, taken / self._limit
