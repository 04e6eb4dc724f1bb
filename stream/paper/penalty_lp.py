"""The linear program that decides whether an ending request's penalty is taken instead of enforcing D1.

The constraint of a step asks that the pages other than the ending request's, each counted as 1 less its
mass in D(p), add up to at most k - 1. Variables rise at the rate (mass + delta) / weight, but a step spends
at most the request's penalty. If that is not enough the penalty is taken, and the raises stay.

The right-extension solver has done nearly all of this already, at a cost that is competitive whatever the
penalties. Double its x, and let Q be the pages still below 1. If Q has more than k pages their doubled x
meets the constraint; if it has fewer, or holds the excluded page, there is nothing to meet. So variables
of our own are needed only at *tight* steps, where Q is exactly k other pages. One unit among them will do.

Invariant: wherever the penalty is not taken, twice that solver's x plus the ledgers meets the constraint.

Cost: O(1) at most steps, and a pass over the live pages at a tight one. Hard deadlines never come here.

Departures from the paper: it raises a fractional y as well, at a rate that is zero when it matters, and
rounding that y is not sound. D(p) can move backwards from one step to the next, so mass is kept by tile.
"""

from bisect import bisect_right
from collections.abc import Iterable
from math import expm1, ldexp, log1p

from .cover import Cover
from .fractional import TOLERANCE, time_to_gain
from .page import Page, Window


class Ledger:
    """The mass that one page has been given, as running totals at its boundaries."""

    __slots__ = ("steps", "total", "totals")

    def __init__(self) -> None:
        self.total = 0.0
        self.steps = [0]
        self.totals = [0.0]

    def close_tile(self, step: int) -> None:
        if self.total > self.totals[-1]:
            self.steps.append(step)
            self.totals.append(self.total)

    def since(self, start: int) -> float:
        """The mass since the last boundary at or before `start`."""
        return self.total - self.totals[bisect_right(self.steps, start) - 1]

    def keep_for(self, starts: list[int]) -> None:
        """Merge the tiles that none of these starts, in rising order, can tell apart."""
        steps, last = self.steps, len(self.steps) - 1
        wanted = [
            at
            for at in range(last + 1)
            if at in (0, last)
            or (
                self.total - self.totals[at] < 1
                and bisect_right(starts, steps[at] - 1) < bisect_right(starts, steps[at + 1] - 1)
            )
        ]
        self.steps = [steps[at] for at in wanted]
        self.totals = [self.totals[at] for at in wanted]


class PenaltyLP:
    def __init__(self, right: Cover, windows: list[Window]) -> None:
        """`windows` is the caller's list of the open ones."""
        self._right = right
        self._windows = windows

    def refuses(self, excluded: Page, start: int, penalty: float) -> bool:
        """Whether to take the penalty of a request that began at `start` and ends now."""
        right = self._right.fractional()
        k = right.limit
        if right.mass <= k - 1 or right.value(excluded) < 0.5 or right.count_below(0.5) != k:
            return False
        masses = {}
        for page in right.cohort_of:
            if (x := right.value(page)) < 0.5:
                if page.born > start:  # D(p) reaches back into its first tile, which is free.
                    return False
                masses[page] = 2 * x + (0.0 if page.ledger is None else page.ledger.since(start))
        lacking = 1 - sum(masses.values())
        if lacking <= TOLERANCE:
            return False
        met = self._raise(masses, lacking, penalty)
        self._shorten(masses)
        return not met

    def _raise(self, masses: dict[Page, float], goal: float, budget: float) -> bool:
        """Add `goal` to the masses, or as much as the budget pays for. True if it pays for all."""
        delta = self._right.fractional().delta
        levels: dict[int, float] = {}
        for page, mass in masses.items():
            levels[page.rank] = levels.get(page.rank, 0.0) + mass + delta
        lightest = min(levels)
        speeds = {rank: ldexp(1.0, lightest - rank) for rank in levels}
        terms = [(level, speeds[rank]) for rank, level in levels.items()]
        time = time_to_gain(terms, goal, log1p(goal / levels[lightest]))
        prices = [(ldexp(level, rank), speeds[rank]) for rank, level in levels.items()]
        met = sum(price * expm1(speed * time) for price, speed in prices) <= budget * (1 + TOLERANCE)
        if not met:
            time = time_to_gain(prices, budget, time)
        gains = {rank: expm1(speed * time) for rank, speed in speeds.items()}
        for page, mass in masses.items():
            if page.ledger is None:
                page.ledger = Ledger()
            page.ledger.total += (mass + delta) * gains[page.rank]
        return met

    def _shorten(self, pages: Iterable[Page]) -> None:
        """Keep every ledger within a constant times the number of open windows."""
        longest = 2 * len(self._windows) + 8
        ledgers = [page.ledger for page in pages if page.ledger and len(page.ledger.steps) > longest]
        if ledgers:
            starts = sorted(window[2] for window in self._windows)
            for ledger in ledgers:
                ledger.keep_for(starts)
