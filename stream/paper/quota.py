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

import math
from bisect import bisect
from random import Random
from typing import Final

from ..core import prefetch
from .cover import Cover
from .fractional import Band, Cohort, Fractional
from .page import HIGHEST_RANK, LOWEST_RANK, Page, Tile

_LOWEST: Final = LOWEST_RANK
_NONE_KEPT: Final = [0] * (HIGHEST_RANK - LOWEST_RANK + 1)


class Quota(Cover):
    def __init__(self, number: int, limit: int, k: int, random: Random) -> None:
        super().__init__(number, limit, k, random)
        self._offset = random.random()
        self._counts = _NONE_KEPT.copy()  # of kept tiles, by rank from the lowest
        self._doomed: list[Tile] = []  # a stack, with some that have been spared since
        self._unheard: list[Tile] = []  # resets that the fractional solver has not heard of
        self._slack: float = limit  # how many of those cannot take the mass over the limit

    def reset(self, page: Page) -> None:
        tile = page.tile(self.number)
        self._release(tile)
        tile.kept = True
        tile.opened_rank = page.rank
        self.kept += 1
        self._counts[tile.opened_rank - _LOWEST] += 1
        if not tile.unheard:
            tile.unheard = True
            self._unheard.append(tile)

    def remove(self, page: Page) -> None:
        tile = page.tile(self.number)
        self.fractional().remove(tile)
        self._release(tile)

    def buy(self, excluded: Page | None) -> Page | None:
        exempt = None if excluded is None else excluded.tile(self.number)
        if len(self._unheard) > self._slack:
            self._enforce(exempt)
        if self.kept - (exempt is not None and exempt.kept) <= self.limit:
            return None
        tile = self._next_doomed(exempt)
        self._release(tile)
        self.cost += math.ldexp(1.0, tile.opened_rank)
        return tile.page

    def fractional(self) -> Fractional:
        fractional = self._fractional
        if self._unheard:
            for tile in self._unheard:
                tile.unheard = False
                fractional.reset(tile)
            self._unheard.clear()
            self._slack = self.limit - fractional.mass()
        return fractional

    def _release(self, tile: Tile) -> None:
        if tile.kept:
            tile.kept = tile.doomed = False
            self.kept -= 1
            self._counts[tile.opened_rank - _LOWEST] -= 1

    def _enforce(self, exempt: Tile | None) -> None:
        fractional = self.fractional()
        if self._slack < 0:
            for tile in fractional.enforce(exempt):
                if tile.kept:
                    self._doom(tile)
            self._slack = self.limit - fractional.mass()

    def _doom(self, tile: Tile) -> None:
        if not tile.doomed:
            if len(self._doomed) > 2 * self.kept + 8:
                latest = {other: None for other in reversed(self._doomed) if other.doomed}
                self._doomed = list(reversed(latest))
            prefetch.referents(tile)
            tile.doomed = True
            self._doomed.append(tile)

    def _next_doomed(self, exempt: Tile | None) -> Tile:
        """The tile that was doomed last, leaving out the excluded page's."""
        skipped = False
        while True:
            if not self._doomed:
                self._meet_a_quota(exempt)
            tile = self._doomed.pop()
            if tile.doomed:
                tile.doomed = False
                if tile is not exempt:
                    break
                skipped = True
        if skipped and exempt is not None:
            self._doom(exempt)
        return tile

    def _meet_a_quota(self, exempt: Tile | None) -> None:
        """Bring the lightest class that is above its quota down to it, leaving out the excluded page."""
        fractional = self.fractional()
        own: Cohort | None = None if exempt is None else exempt.cohort
        own_mass = 0.0 if exempt is None else 1 - fractional.value(exempt)
        mass = self._offset + fractional.mass() - own_mass
        for band in fractional.bands:
            heavier = mass - (band.count * fractional.top - band.level)
            count = self._counts[band.rank - _LOWEST]
            if own is not None and own.band is band:
                heavier += own_mass
            if exempt is not None and exempt.kept and exempt.opened_rank == band.rank:
                count -= 1
            surplus = count - max(0, math.floor(mass) - math.floor(heavier))
            if surplus > 0 and self._draw(band, surplus, exempt):
                return
            mass = heavier
        # Rounding error has pushed a quota over a whole number.
        self._doom([tile for tile in fractional.live() if tile.kept and tile is not exempt][0])  # noqa: RUF015

    def _draw(self, band: Band, count: int, exempt: Tile | None) -> bool:
        """Doom `count` of the band's kept tiles whose x is above 0. False if there is none.

        A cohort is drawn, and then one of its undrawn tiles. That may since have been reset, and is skipped.
        """
        uniform = self._random.random
        while cohorts := [cohort for cohort in band.cohorts if cohort.undrawn]:
            total, ends = 0.0, []
            for cohort in cohorts:
                total += cohort.scale * len(cohort.undrawn)
                ends.append(total)
            last = len(ends) - 1
            misses = 4 + last // 4  # allowed before the table is made anew
            while misses:
                chance = uniform()
                cohort = cohorts[bisect(ends, chance * total, 0, last)]
                undrawn = cohort.undrawn
                if not undrawn:
                    misses -= 1
                    continue
                chance = uniform()
                at = math.floor(chance * len(undrawn))
                tile = undrawn[at]
                undrawn[at] = undrawn[-1]
                undrawn.pop()
                if tile.cohort is cohort and tile.kept:
                    self._doom(tile)
                    if tile is not exempt:
                        count -= 1
                        if not count:
                            return True
        return bool(self._doomed)
