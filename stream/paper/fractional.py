"""The online fractional solver for tiled interval cover: the multiplicative update of weighted paging.

Each page has a variable x in [0, 1] for its current tile, and is *live* while x < 1. `reset` opens a new
tile at x = 0. `enforce` raises every live x at the rate (x + delta) / weight.

Invariant: after `enforce`, the *mass*, the sum of 1 - x over all pages but the excluded one, is at most
`limit`. While variables rise, the sum of x over the n live pages is at most (1 + overshoot)(n - limit).
The potential argument for O(log k) needs no more than that.

Cost: `reset` is O(1). Pages of one weight class that were reset between the same two raises share one
variable, a cohort, and all of a class grow by one factor. A raise takes O(classes) for each cohort that
reaches 1, and a few steps of Newton's method. No page is visited.

Departures from the paper: there is no dummy page; resetting a page and excluding it are separate; and a
raise goes a little past the limit. That costs a factor of 1 + overshoot in the bound, and makes one raise
last for a number of resets in proportion to the capacity.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Sequence
from math import exp, expm1, fsum, inf, ldexp, log
from typing import Final

from .page import Page

OVERSHOOT: Final = 1 / 32
TOLERANCE: Final = 1e-9
_RESUM_GROWTH: Final = 8.0


class Cohort:
    """`count` pages whose x + delta is `scale` times their band's growth. A scale of 0 means x = 1."""

    __slots__ = ("band", "birth", "count", "scale")

    def __init__(self, band: Band, scale: float, birth: float) -> None:
        self.band = band
        self.scale = scale
        self.birth = birth  # the band's clock when x was 0
        self.count = 0


class Band:
    """The live pages of one weight class."""

    __slots__ = ("clock", "cohorts", "count", "fresh", "growth", "kept", "level", "rank")

    def __init__(self, rank: int, delta: float) -> None:
        self.rank = rank
        self.count = 0
        self.level = 0.0  # the sum of x + delta
        self.growth = 1.0  # since the last re-sum
        self.clock = 0.0  # the logarithm of all growth ever. One clock for all would lose the light bands.
        self.fresh = Cohort(self, delta, 0.0)  # x = 0
        self.cohorts = [self.fresh]  # highest x first
        self.kept = 0  # pages that a rounding files under this band, live or not

    def resum(self) -> None:
        """Add the level up anew. Its rounding error grows as fast as the variables do."""
        self.cohorts = [cohort for cohort in self.cohorts if cohort.count]
        for cohort in self.cohorts:
            cohort.scale *= self.growth
        self.growth = 1.0
        self.level = fsum(cohort.scale * cohort.count for cohort in self.cohorts)


def time_to_gain(terms: Sequence[tuple[float, float]], goal: float, latest: float) -> float:
    """The time at which the sum of size * (exp(speed * time) - 1) over the terms reaches `goal`.

    It must have done so by `latest`. The sum is convex, so Newton's method falls to the root from above.
    """
    rate = sum(size * speed for size, speed in terms)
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
        self.cohort_of: dict[Page, Cohort] = {}  # a page that is absent has x = 1
        self._band_of: dict[int, Band] = {}
        self._overshoot = overshoot

    def value(self, page: Page) -> float:
        """The page's x."""
        cohort = self.cohort_of.get(page)
        if cohort is None or not cohort.scale:
            return 1.0
        return min(1.0, max(0.0, cohort.scale * cohort.band.growth - self.delta))

    def count_below(self, value: float) -> int:
        """How many pages have an x below `value`."""
        count = 0
        for band in self.bands:
            count += band.count
            for cohort in band.cohorts:
                if cohort.scale * band.growth - self.delta < value:
                    break
                count -= cohort.count
        return count

    def reset(self, page: Page) -> Cohort:
        """Set the page's x to 0."""
        band = self._band_of.get(page.rank) or self._new_band(page.rank)
        old = self.cohort_of.get(page)
        if old is not None and old.scale:
            self._leave(old)
        self.cohort_of[page] = fresh = band.fresh
        fresh.count += 1
        band.count += 1
        band.level += self.delta
        self.mass += 1.0
        return fresh

    def remove(self, page: Page) -> None:
        """Set the page's x to 1, for free."""
        old = self.cohort_of.pop(page, None)
        if old is not None and old.scale:
            self._leave(old)

    def enforce(self, excluded: Page | None = None) -> None:
        """Restore the invariant. The excluded page does not count, and does not move."""
        frozen = None if excluded is None else self.cohort_of.get(excluded)
        if excluded is None or frozen is None or not frozen.scale:
            if self.mass > self.limit + TOLERANCE:
                self._raise()
        else:
            band = frozen.band
            level, age = frozen.scale * band.growth, band.clock - frozen.birth
            if self.mass - (self.top - level) <= self.limit + TOLERANCE:
                return
            self._leave(frozen)
            self._raise()
            self.cohort_of[excluded] = thawed = Cohort(band, level / band.growth, band.clock - age)
            insort(band.cohorts, thawed, key=lambda cohort: -cohort.scale)
            thawed.count = 1
            band.count += 1
            band.level += level
            self.mass += self.top - level
        if not all(band.count or band.kept for band in self.bands):
            self.bands = [band for band in self.bands if band.count or band.kept]
            self._band_of = {band.rank: band for band in self.bands}

    def _new_band(self, rank: int) -> Band:
        band = self._band_of[rank] = Band(rank, self.delta)
        insort(self.bands, band, key=lambda band: band.rank)
        return band

    def _leave(self, cohort: Cohort) -> None:
        band = cohort.band
        level = cohort.scale * band.growth
        cohort.count -= 1
        band.count -= 1
        band.level -= level
        self.mass -= self.top - level

    def _raise(self) -> None:
        """Run from one cohort's arrival at 1 to the next, until the mass is low enough."""
        top, done = self.top, False
        while True:
            bands = [band for band in self.bands if band.count]
            count = sum(band.count for band in bands)
            self.mass = count * top - sum(band.level for band in bands)
            goal = self.mass - self.limit + self._overshoot * (count - self.limit)
            if done or count <= self.limit or goal <= TOLERANCE:
                break
            # Time is in units of the lightest weight, so no ratio of weights can overflow.
            terms = [(band.level, ldexp(1.0, bands[0].rank - band.rank)) for band in bands]
            time, ripe = inf, bands[0]
            for band, (_, speed) in zip(bands, terms, strict=True):
                while not band.cohorts[0].count:
                    del band.cohorts[0]
                left = max(0.0, log(top / (band.cohorts[0].scale * band.growth)))
                if speed and left < time * speed:
                    time, ripe = left / speed, band
            done = sum(level * expm1(speed * time) for level, speed in terms) > goal
            if done:
                time = time_to_gain(terms, goal, time)
            for band, (level, speed) in zip(bands, terms, strict=True):
                gain = level * expm1(speed * time)
                self.cost += ldexp(gain, band.rank)
                band.level += gain
                band.growth *= exp(speed * time)
                band.clock += speed * time
            if not done:
                self._expire(ripe)
        for band in self.bands:
            if band.growth > _RESUM_GROWTH or len(band.cohorts) > 2 * band.count:
                band.resum()
            band.fresh = Cohort(band, self.delta / band.growth, band.clock)
            band.cohorts.append(band.fresh)

    def _expire(self, band: Band) -> None:
        cohort = band.cohorts.pop(0)
        band.count -= cohort.count
        band.level -= cohort.count * cohort.scale * band.growth
        cohort.scale = 0.0
        if band.growth > _RESUM_GROWTH or not band.count:
            band.resum()
