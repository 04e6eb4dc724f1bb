"""The `quota` rounding: one set of kept pages, steered by the fractional solution. No bound is proved.

One offset u in [0, 1) is drawn at the start. The quota for a weight class and all heavier ones is the
floor of u plus their fractional mass. While too many pages are kept, a tile is bought from the lightest
class that is above its own quota, with probability in proportion to x + delta.

Invariant: that of every cover. The quotas add up to at most the limit, so some class is always above its own.

Cost: O(1) to reset a kept page; O(classes + log k) for each tile bought. The draw is a race: every kept page
has an alarm that rings after an exponential time, at a rate in proportion to x + delta, and the first to
ring is bought. Within a class these rates keep their ratios as the variables grow, so the alarms stay
valid in a heap. A reset lowers a page's rate and leaves its alarm alone; when that rings, it counts with
probability new rate / old rate, which comes to the same. Rates span any range, so times are logarithms.

Departure from the paper: it cites a rounding with a constant loss, which is the one in balanced.py.
"""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from math import exp, floor, ldexp, log
from random import Random

from .cover import Cover
from .fractional import Band
from .page import Page

_Alarm = tuple[float, Page, float, Band]  # when it rings, for whom, and the birth and band it was set for


class _Race:
    __slots__ = ("alarms", "now")

    def __init__(self, now: float) -> None:
        self.alarms: list[_Alarm] = []
        self.now = now


class Quota(Cover):
    kept: dict[Page, _Alarm]

    def __init__(self, limit: int, k: int, random: Random, buy: Callable[[Page], None]) -> None:
        super().__init__(limit, k, random, buy)
        self.kept = {}
        self._uniform = random.random
        self._offset = random.random()
        self._races: dict[int, _Race] = {}  # by rank

    def reset(self, page: Page) -> None:
        cohort = self.fractional.reset(page)
        band, alarm = cohort.band, self.kept.get(page)
        if alarm is not None:
            if alarm[3] is band:
                return
            self._withdraw(page)
        if not band.kept:
            self._races[band.rank] = _Race(band.clock - 50.0)
        band.kept += 1
        self._set_alarm(page, cohort.birth, band)

    def remove(self, page: Page) -> None:
        self.fractional.remove(page)
        if page in self.kept:
            self._withdraw(page)

    def settle(self, excluded: Page | None = None) -> None:
        fractional, kept, limit = self.fractional, self.kept, self.limit
        if fractional.mass > limit:
            fractional.enforce(excluded)
        if excluded in kept:
            limit += 1
        while len(kept) > limit:
            band = self._band_over_quota(excluded)
            page = self._draw(band, excluded)
            del kept[page]
            band.kept -= 1
            self.cost += ldexp(1.0, band.rank)
            self._buy(page)

    def _band_over_quota(self, excluded: Page | None) -> Band:
        fractional = self.fractional
        top, mass = fractional.top, self._offset + fractional.mass
        own_band, own_mass = None, 0.0
        if excluded is not None and excluded in self.kept:
            own_band = self.kept[excluded][3]
        if excluded is not None and (cohort := fractional.cohort_of.get(excluded)) is not None:
            own_mass = top - cohort.scale * cohort.band.growth if cohort.scale else 0.0
            mass -= own_mass
            mass_band = cohort.band
        else:
            mass_band = None
        for band in fractional.bands:
            heavier = mass - (band.count * top - band.level) + (own_mass if band is mass_band else 0.0)
            kept = band.kept - (band is own_band)
            if kept and kept > floor(mass) - floor(heavier):
                return band
            mass = heavier
        # Rounding error has pushed a quota over a whole number.
        return next(band for band in fractional.bands if band.kept - (band is own_band))

    def _draw(self, band: Band, excluded: Page | None) -> Page:
        race, kept = self._races[band.rank], self.kept
        passed_over = False
        while True:
            alarm = heappop(race.alarms)
            time, page, birth, _ = alarm
            if kept.get(page) is not alarm:
                continue
            race.now = time
            if page is excluded:
                passed_over = True
                continue
            reborn = self.fractional.cohort_of[page].birth
            if reborn == birth or self._uniform() < exp(birth - reborn):
                break
            self._set_alarm(page, reborn, band)
        if passed_over and excluded is not None:
            self._set_alarm(excluded, self.fractional.cohort_of[excluded].birth, band)
        return page

    def _set_alarm(self, page: Page, birth: float, band: Band) -> None:
        """The rate is exp(-birth), so the alarm rings at exp(now) + exp(birth) * an exponential variate."""
        race = self._races[band.rank]
        ahead = race.now - birth  # Large only for a page that has been excluded from many draws.
        time = birth + log(exp(ahead) - log(1.0 - self._uniform()) + 1e-300) if ahead < 50.0 else race.now
        self.kept[page] = alarm = (time, page, birth, band)
        heappush(race.alarms, alarm)

    def _withdraw(self, page: Page) -> None:
        band = self.kept.pop(page)[3]
        band.kept -= 1
        alarms = self._races[band.rank].alarms
        if len(alarms) > 2 * band.kept:
            alarms[:] = [alarm for alarm in alarms if self.kept.get(alarm[1]) is alarm]
            heapify(alarms)
