"""The online fractional solver for tiled interval cover: the multiplicative update of weighted paging.

Each page has a variable x in [0, 1] for its current tile, and is *live* while x < 1. `reset` opens a new
tile at x = 0. `enforce` raises every live x at the rate (x + delta) / weight.

Invariant: after `enforce`, the *mass*, the sum of 1 - x over all pages but the excluded one, is at most
`limit`. While variables rise, the sum of x over the n live pages is at most (1 + overshoot)(n - limit).
The potential argument for O(log k) needs no more than that.

Cost: O(1) for each page reset. Pages of one weight class that were reset between the same two raises share
one variable, a cohort, and all of a class grow by one factor. A raise takes O(classes) for each cohort that
reaches 1, and a few steps of Newton's method. A page is visited only to be forgotten.

Departures from the paper: there is no dummy page; resetting a page and excluding it are separate; and a
raise goes a little past the limit. That costs a factor of at most 1 + overshoot in the bound, and makes one
raise last for many resets.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Mapping, Sequence
from math import exp, expm1, fsum, inf, ldexp, log
from typing import Final

from .page import Page

OVERSHOOT: Final = 1 / 4
TOLERANCE: Final = 1e-9
RESUM_GROWTH: Final = 8.0


class Cohort:
    """Pages whose x + delta is `scale` times their band's growth."""

    __slots__ = ("band", "members", "scale", "undrawn")

    def __init__(self, band: Band, scale: float) -> None:
        self.band = band
        self.scale = scale
        self.members: dict[Page, None] = {}
        self.undrawn: list[Page] = []  # the members when x first rose, for a rounding to use up


class Band:
    """The live pages of one weight class."""

    __slots__ = ("cohorts", "count", "fresh", "growth", "level", "rank")

    def __init__(self, rank: int, delta: float) -> None:
        self.rank = rank
        self.count = 0
        self.level = 0.0  # the sum of x + delta
        self.growth = 1.0  # since the last re-sum. One clock for all bands would lose the light ones.
        self.fresh = Cohort(self, delta)  # x = 0
        self.cohorts: list[Cohort] = []  # the others, highest x first

    def resum(self) -> None:
        """Add the level up anew. Its rounding error grows as fast as the variables do."""
        self.cohorts = [cohort for cohort in self.cohorts if cohort.members]
        for cohort in self.cohorts:
            cohort.scale *= self.growth
        self.growth = 1.0
        self.level = fsum([cohort.scale * len(cohort.members) for cohort in self.cohorts])


def time_to_gain(terms: Sequence[tuple[float, float]], goal: float, latest: float) -> float:
    """The time at which the sum of size * (exp(speed * time) - 1) over the terms reaches `goal`.

    It must have done so by `latest`. The sum is convex, so Newton's method falls to the root from above.
    """
    rate = sum([size * speed for size, speed in terms])
    time = min(latest, goal / rate) if rate else latest
    while True:
        excess, slope = -goal, 0.0
        for size, speed in terms:
            gain = size * expm1(speed * time)
            excess += gain
            slope += (size + gain) * speed
        if excess <= goal * 1e-13 or not slope or (earlier := time - excess / slope) >= time:
            return time
        time = max(earlier, 0.0)


class Fractional:
    def __init__(self, limit: int, k: int, overshoot: float = OVERSHOOT) -> None:
        self.limit = limit
        self.delta = 1 / (k + 1)
        self.top = 1 + self.delta  # x + delta at x = 1
        self.mass = 0.0
        self.cost = 0.0  # the weighted movement so far
        self.bands: list[Band] = []  # lightest first
        self.cohort_of: dict[Page, Cohort] = {}  # the live pages
        self._band_of: dict[int, Band] = {}
        self._overshoot = overshoot

    def value(self, page: Page) -> float:
        """The page's x."""
        cohort = self.cohort_of.get(page)
        if cohort is None:
            return 1.0
        return min(1.0, max(0.0, cohort.scale * cohort.band.growth - self.delta))

    def reset(self, ranks: Mapping[Page, int]) -> None:
        """Set x to 0 for these pages, each in the weight class given."""
        cohort_of, band_of, delta = self.cohort_of, self._band_of, self.delta
        for page, rank in ranks.items():
            if page in cohort_of:
                cohort = cohort_of[page]
                del cohort.members[page]
                band = cohort.band
                band.count -= 1
                band.level -= cohort.scale * band.growth
            band = band_of[rank] if rank in band_of else self._new_band(rank)
            cohort_of[page] = cohort = band.fresh
            cohort.members[page] = None
            band.count += 1
            band.level += delta
        self._add_up_mass()

    def remove(self, page: Page) -> None:
        """Set the page's x to 1, for free."""
        cohort = self.cohort_of.pop(page, None)
        if cohort is not None:
            del cohort.members[page]
            cohort.band.count -= 1
            cohort.band.level -= cohort.scale * cohort.band.growth
            self._add_up_mass()

    def enforce(self, excluded: Page | None = None) -> list[Page]:
        """Restore the invariant, and return the pages that have reached 1. The excluded one does not move."""
        x = 1.0 if excluded is None else self.value(excluded)
        if self.mass - (1 - x) <= self.limit + TOLERANCE:
            return []
        if excluded is None or excluded not in self.cohort_of:
            expired = self._raise()
        else:
            band = self.cohort_of[excluded].band
            self.remove(excluded)
            expired = self._raise()
            self._put_back(excluded, band, x)
        if not all(band.count for band in self.bands):
            self.bands = [band for band in self.bands if band.count]
            self._band_of = {band.rank: band for band in self.bands}
        return expired

    def _new_band(self, rank: int) -> Band:
        band = self._band_of[rank] = Band(rank, self.delta)
        insort(self.bands, band, key=lambda band: band.rank)
        return band

    def _add_up_mass(self) -> None:
        mass = len(self.cohort_of) * self.top
        for band in self.bands:
            mass -= band.level
        self.mass = mass

    def _put_back(self, page: Page, band: Band, x: float) -> None:
        cohort = band.fresh
        if x > 1e-12 * self.delta:
            cohort = Cohort(band, (x + self.delta) / band.growth)
            cohort.undrawn.append(page)
            insort(band.cohorts, cohort, key=lambda cohort: -cohort.scale)
        self.cohort_of[page] = cohort
        cohort.members[page] = None
        band.count += 1
        band.level += x + self.delta
        self._add_up_mass()

    def _raise(self) -> list[Page]:
        """Run from one cohort's arrival at 1 to the next, until the mass is low enough."""
        for band in self.bands:
            if band.fresh.members:
                band.fresh.undrawn = list(band.fresh.members)
                band.cohorts.append(band.fresh)
        expired: list[Page] = []
        while (surplus := len(self.cohort_of) - self.limit) > 0:
            goal = self.mass - self.limit + self._overshoot * surplus
            if goal <= TOLERANCE or (ripe := self._advance(goal)) is None:
                break
            cohort = ripe.cohorts.pop(0)
            expired += cohort.members
            for page in cohort.members:
                del self.cohort_of[page]
            ripe.count -= len(cohort.members)
            ripe.level -= len(cohort.members) * cohort.scale * ripe.growth
            if ripe.growth > RESUM_GROWTH or not ripe.count:
                ripe.resum()
            self._add_up_mass()
        for band in self.bands:
            if band.growth > RESUM_GROWTH or len(band.cohorts) > 2 * band.count:
                band.resum()
            band.fresh = Cohort(band, self.delta / band.growth)
        self._add_up_mass()
        return expired

    def _advance(self, goal: float) -> Band | None:
        """Raise the sum of x by `goal`, or until some band's first cohort is at 1. Return that band."""
        bands = [band for band in self.bands if band.count]
        terms, time, ripe = [], inf, None
        for band in bands:
            # Time is in units of the lightest weight, so no ratio of weights can overflow.
            speed = ldexp(1.0, bands[0].rank - band.rank)
            terms.append((band.level, speed))
            while not band.cohorts[0].members:
                del band.cohorts[0]
            left = max(0.0, log(self.top / (band.cohorts[0].scale * band.growth)))
            if speed and left < time * speed:
                time, ripe = left / speed, band
        if sum([level * expm1(speed * time) for level, speed in terms]) > goal:
            time, ripe = time_to_gain(terms, goal, time), None
        for band, (level, speed) in zip(bands, terms, strict=True):
            gain = level * expm1(speed * time)
            self.cost += ldexp(gain, band.rank)
            band.level += gain
            band.growth *= exp(speed * time)
        return ripe
