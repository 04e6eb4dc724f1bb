"""The `quota` rounding: one set of kept pages, steered by the fractional solution. No bound is proved.

One offset u in [0, 1) is drawn at the start. The quota for a weight class and all heavier ones is the
floor of u plus their fractional mass. When too many pages are kept, the lightest class that is above its
own quota is brought down to it: pages are drawn with probability in proportion to x + delta, and *doomed*.
So are pages whose x reaches 1. A doomed page's tile is bought only when the limit calls for one, and not
at all if the page is reset first.

Invariant: that of every cover. The quotas add up to at most the limit, so some class is above its own.

Cost: O(1) for each reset, and amortised O(classes + log k) for each tile bought. A reset adds at most 1 to
the mass, so the fractional solver hears of them only when they might have used up its slack.

Departure from the paper: it cites a rounding with a constant loss, which is the one in balanced.py.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Callable
from itertools import accumulate
from math import floor, ldexp
from random import Random

from .cover import Cover
from .fractional import Band, Fractional
from .page import Page


class Quota(Cover):
    def __init__(self, limit: int, k: int, random: Random, buy: Callable[[Page], None]) -> None:
        super().__init__(limit, k, random, buy)
        self._offset = random.random()
        self._counts: defaultdict[int, int] = defaultdict(int)  # of kept pages, by rank
        self._doomed: dict[Page, float] = {}  # with their weights
        self._resets: dict[Page, int] = {}  # that the fractional solver has not heard of, with their ranks
        self._slack = limit  # how many of those cannot take the mass over the limit

    def reset(self, page: Page) -> None:
        self._resets[page] = rank = page.rank
        kept = self.kept
        if page in kept:
            if page in self._doomed:
                del self._doomed[page]
            if kept[page] == rank:
                return
            self._counts[kept[page]] -= 1
        kept[page] = rank
        self._counts[rank] += 1

    def remove(self, page: Page) -> None:
        self.fractional().remove(page)
        self._doomed.pop(page, None)
        if page in self.kept:
            self._counts[self.kept.pop(page)] -= 1

    def settle(self, excluded: Page | None = None) -> None:
        if len(self._resets) > self._slack:
            self._enforce(excluded)
        kept, doomed = self.kept, self._doomed
        over = len(kept) - self.limit - (excluded in kept)
        spared = None
        while over > 0:
            if not doomed:
                self._doom(excluded)
            page, weight = doomed.popitem()
            if page is excluded:
                spared = page, weight
                continue
            over -= 1
            self._counts[kept.pop(page)] -= 1
            self.cost += weight
            self._buy(page)
        if spared is not None:
            doomed[spared[0]] = spared[1]

    def fractional(self) -> Fractional:
        fractional = self._fractional
        if self._resets:
            fractional.reset(self._resets)
            self._resets.clear()
            self._slack = floor(self.limit - fractional.mass)
        return fractional

    def _enforce(self, excluded: Page | None) -> None:
        fractional, kept = self.fractional(), self.kept
        if self._slack < 0:
            for page in fractional.enforce(excluded):
                if page in kept:
                    self._doomed[page] = ldexp(1.0, kept[page])
            self._slack = floor(self.limit - fractional.mass)

    def _doom(self, excluded: Page | None) -> None:
        """Bring the lightest class that is above its quota down to it, leaving out the excluded page."""
        fractional = self.fractional()
        own_band, own_mass, own_rank = None, 0.0, None
        if excluded is not None:
            own_rank = self.kept.get(excluded)
            if excluded in fractional.cohort_of:
                own_band, own_mass = fractional.cohort_of[excluded].band, 1 - fractional.value(excluded)
        mass = self._offset + fractional.mass - own_mass
        for band in fractional.bands:
            heavier = mass - (band.count * fractional.top - band.level) + own_mass * (band is own_band)
            count = self._counts[band.rank] - (band.rank == own_rank)
            surplus = count - max(0, floor(mass) - floor(heavier))
            if surplus > 0 and self._draw(band, surplus, excluded):
                return
            mass = heavier
        # Rounding error has pushed a quota over a whole number.
        page = min((page for page in self.kept if page is not excluded), key=self.kept.__getitem__)
        self._doomed[page] = ldexp(1.0, self.kept[page])

    def _draw(self, band: Band, count: int, excluded: Page | None) -> bool:
        """Doom `count` of the band's kept pages whose x is above 0. False if there is none.

        A cohort is drawn, and then one of its undrawn pages. That may since have been reset, and is skipped.
        """
        kept, doomed, uniform, weight = self.kept, self._doomed, self._random.random, ldexp(1.0, band.rank)
        while cohorts := [cohort for cohort in band.cohorts if cohort.undrawn and cohort.members]:
            ends = list(accumulate([cohort.scale * len(cohort.undrawn) for cohort in cohorts]))
            total, last = ends[-1], len(ends) - 1
            misses = 4 + last // 4  # allowed before the table is made anew
            while misses:
                cohort = cohorts[bisect(ends, uniform() * total, 0, last)]
                undrawn = cohort.undrawn
                if not undrawn:
                    misses -= 1
                    continue
                at = floor(uniform() * len(undrawn))
                page = undrawn[at]
                undrawn[at] = undrawn[-1]
                undrawn.pop()
                if page in cohort.members and page in kept:
                    doomed[page] = weight
                    if page is not excluded:
                        count -= 1
                        if not count:
                            return True
        return bool(doomed)
