"""The linear program that decides whether an ending request's penalty is taken instead of enforcing D1.

The constraint of a step asks that the pages other than the ending request's, each counted as 1 less its
mass in D(p), add up to at most k - 1. Variables rise at the rate (mass + delta) / weight, but a step spends
at most the request's penalty. If that is not enough the penalty is taken, and the raises stay.

The right-extension solver has done nearly all of this already, at a cost that is competitive whatever the
penalties. Double its x, and let Q be the pages still below 1. If Q has more than k pages their doubled x
meets the constraint; if it has fewer, or holds the excluded page, there is nothing to meet; and a page that
joined Q during the window has a whole unit in D(p). So variables of our own are needed only at *tight*
steps, where Q is exactly k other pages, all there since before the window. One unit among them will do.

D(p) can move backwards from one step to the next, so that unit is sought in two places that do not: in each
page's current tile, and inside the window itself, on the lightest page of Q. Repeat each star of the optimum
at its page's next boundary, which at most doubles its cost, and it has a star in one of the two.

Invariant: wherever the penalty is not taken, twice that solver's x plus our mass meets the constraint.

Cost: amortised O(1) a boundary and O(classes + log) a step. A stream of hard deadlines never comes here.

Departures from the paper: it raises a fractional y as well, at a rate that is zero when it matters, and
rounding that y is not sound. It passes over all pages at every step.
"""

import math
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Iterable
from typing import Final

from ..core.agenda import Agenda
from ..core.links import Part
from .cover import Cover
from .fractional import RESUM_GROWTH, TOLERANCE, Fractional, gain_by, time_to_gain
from .page import Page

_TOLERANCE: Final = TOLERANCE


class Ledger(Part):
    """Mass that was placed at single steps."""

    def __init__(self) -> None:
        self.steps: list[int] = []
        self._totals = [0.0]  # before each of the steps, and now

    def add(self, step: int, mass: float) -> None:
        self.steps.append(step)
        self._totals.append(self._totals[-1] + mass)

    def since(self, start: int) -> float:
        return self._totals[-1] - self._totals[bisect_left(self.steps, start)]

    def keep_for(self, starts: Iterable[int]) -> None:
        """Merge the steps that none of these starts, and no future one, can tell apart."""
        wanted = sorted({bisect_left(self.steps, start) for start in starts} | {len(self.steps)})
        self.steps = [self.steps[at] for at in wanted[:-1]]
        self._totals = [self._totals[at] - self._totals[-1] for at in wanted]


class Tiles(Part):
    """The current tiles of Q's pages in one class. A tile's mass + delta is its scale times `growth`."""

    __slots__ = ("growth", "level", "scales")

    def __init__(self) -> None:
        self.scales: OrderedDict[Page, float] = OrderedDict()  # oldest first, which is how they leave Q
        self.growth = 1.0
        self.level = 0.0  # the sum of mass + delta

    def grow(self, gain: float) -> None:
        self.level *= 1 + gain
        self.growth *= 1 + gain
        if self.growth > RESUM_GROWTH:
            self.scales = OrderedDict([(page, scale * self.growth) for page, scale in self.scales.items()])
            self.growth, self.level = 1.0, math.fsum(self.scales.values())


class PenaltyLP(Part):
    """Made when the first penalty arrives. `windows` are the caller's open ones."""

    def __init__(self, right: Cover, windows: Agenda) -> None:
        self._right = right
        self._windows = windows
        self._inside = Ledger()
        self._tiles: dict[int, Tiles] = {}  # by rank
        # Q, and some pages that have left it unnoticed: the step at which each joined, and its tile's rank.
        self._members: OrderedDict[Page, tuple[int, int]] = OrderedDict()
        solver = right.fractional()
        self._delta = solver.delta
        for tile in sorted(solver.live(), key=solver.value, reverse=True):
            self._open_tile(tile.page, 0, tile.opened_rank)

    def close_tile(self, page: Page, step: int) -> None:
        """Call before the right-extension solver resets the page."""
        joined, members = step, self._members
        self._dismiss(members[page][1] if page in members else page.rank, self._right.fractional())
        if page in members:
            joined, rank = members[page]
            self._drop_tile(page, rank)
        self._open_tile(page, joined, page.rank)

    def refuses(self, excluded: Page, start: int, step: int, penalty: float) -> bool:
        """Whether to take the penalty of a request that began at `start` and ends at this step."""
        solver, members = self._right.fractional(), self._members
        lacking = 1 - 2 * (solver.limit - solver.mass())  # Q's x adds up to at least that difference.
        if lacking <= _TOLERANCE or solver.value(excluded) < 0.5:
            return False
        for rank in list(self._tiles):
            self._dismiss(rank, solver)
        if len(members) != solver.limit or next(reversed(members.values()))[0] >= start:
            return False
        inside, level = self._inside.since(start), 0.0
        for tiles in self._tiles.values():
            level += tiles.level
        lacking -= inside + level - len(members) * self._delta
        return lacking > _TOLERANCE and not self._raise(step, inside, lacking, penalty)

    def _raise(self, step: int, inside: float, goal: float, budget: float) -> bool:
        """Add `goal` to the mass, or as much as the budget pays for. True if it pays for all."""
        lightest = min(self._tiles)
        # The window has one variable, not k, so its delta can be 1.
        levels, speeds, prices = [inside + 1], [1.0], [math.ldexp(inside + 1, lightest)]
        for rank, tiles in self._tiles.items():
            levels.append(tiles.level)
            speeds.append(math.ldexp(1.0, lightest - rank))
            prices.append(math.ldexp(tiles.level, rank))
        time = time_to_gain(levels, speeds, goal, math.log1p(goal))
        met = gain_by(prices, speeds, time) <= budget * (1 + _TOLERANCE)
        if not met:
            time = time_to_gain(prices, speeds, budget, time)
        for rank, tiles in self._tiles.items():
            tiles.grow(math.expm1(math.ldexp(time, lightest - rank)))
        self._inside.add(step, (inside + 1) * math.expm1(time))
        if len(self._inside.steps) > 2 * self._windows.count + 8:
            self._inside.keep_for([window.start for window in self._windows.events()])
        return met

    def _dismiss(self, rank: int, solver: Fractional) -> None:
        """Take out the pages of this class that have left Q."""
        while rank in self._tiles and solver.value(page := next(iter(self._tiles[rank].scales))) >= 0.5:
            del self._members[page]
            self._drop_tile(page, rank)

    def _open_tile(self, page: Page, joined: int, rank: int) -> None:
        self._members[page] = joined, rank
        tiles = self._tiles.get(rank)
        if tiles is None:
            tiles = self._tiles[rank] = Tiles()
        tiles.scales[page] = self._delta / tiles.growth
        tiles.level += self._delta

    def _drop_tile(self, page: Page, rank: int) -> None:
        tiles = self._tiles[rank]
        tiles.level -= tiles.scales.pop(page) * tiles.growth
        if not tiles.scales:
            del self._tiles[rank]
