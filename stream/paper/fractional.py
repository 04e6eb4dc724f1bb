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

import math
from bisect import insort
from operator import attrgetter
from typing import Final

from ..core.links import Part
from .page import Tile

OVERSHOOT: Final = 1 / 4
TOLERANCE: Final = 1e-9
RESUM_GROWTH: Final = 8.0


class Cohort(Part):
    """The tiles whose x + delta is `scale` times their band's growth."""

    __slots__ = ("_places", "band", "count", "scale", "undrawn")

    def __init__(self, band: Band, scale: float) -> None:
        self.band = band
        self.scale = scale
        self.count = 0
        self.undrawn: list[Tile] = []  # the members when x first rose, for a rounding to use up
        self._places: list[Tile | None] = []  # A list with gaps, since leaving a ring visits two other pages.

    def members(self) -> list[Tile]:
        """In order of joining."""
        return [tile for tile in self._places if tile is not None]

    def add(self, tile: Tile) -> None:
        tile.cohort, tile.place = self, len(self._places)
        self._places.append(tile)
        self.count += 1

    def remove(self, tile: Tile) -> None:
        tile.cohort = self._places[tile.place] = None
        self.count -= 1
        if len(self._places) > 8 * self.count + 8:
            members = self.members()
            self._places, self.count = [], 0
            for member in members:
                self.add(member)

    def disband(self) -> list[Tile]:
        """Returns the members that it had."""
        members = self.members()
        for tile in members:
            tile.cohort = None
        self._places, self.undrawn, self.count = [], [], 0
        return members

    def __lt__(self, other: Cohort) -> bool:
        """The highest x comes first."""
        return self.scale > other.scale


class Band(Part):
    """The live tiles of one weight class."""

    __slots__ = ("cohorts", "count", "fresh", "growth", "level", "rank")

    def __init__(self, rank: int, delta: float) -> None:
        self.rank = rank
        self.count = 0
        self.level = 0.0  # the sum of x + delta
        self.growth = 1.0  # since the last re-sum. One clock for all bands would lose the light ones.
        self.fresh = Cohort(self, delta)  # x = 0
        self.cohorts: list[Cohort] = []  # the others, in order

    def resum(self) -> None:
        """Add the level up anew. Its rounding error grows as fast as the variables do."""
        self.cohorts = [cohort for cohort in self.cohorts if cohort.count]
        for cohort in self.cohorts:
            cohort.scale *= self.growth
        self.growth = 1.0
        self.level = math.fsum([cohort.scale * cohort.count for cohort in self.cohorts])


def gain_by(sizes: list[float], speeds: list[float], time: float) -> float:
    """The sum of size * (exp(speed * time) - 1)."""
    gain = 0.0
    for term in range(len(sizes)):
        gain += sizes[term] * math.expm1(speeds[term] * time)
    return gain


def time_to_gain(sizes: list[float], speeds: list[float], goal: float, latest: float) -> float:
    """The time at which `gain_by` reaches `goal`.

    It must have done so by `latest`. The sum is convex, so Newton's method falls to the root from above.
    """
    rate = 0.0
    for term in range(len(sizes)):
        rate += sizes[term] * speeds[term]
    time = min(latest, goal / rate) if rate else latest
    while True:
        excess, slope = -goal, 0.0
        for term in range(len(sizes)):
            size, speed = sizes[term], speeds[term]
            gain = size * math.expm1(speed * time)
            excess += gain
            slope += (size + gain) * speed
        if excess <= goal * 1e-13 or not slope or not time - excess / slope < time:
            return time
        time = max(time - excess / slope, 0.0)


class Fractional(Part):
    def __init__(self, limit: int, k: int, overshoot: float = OVERSHOOT) -> None:
        self.limit: float = limit
        self.delta = 1 / (k + 1)
        self.top = 1 + self.delta  # x + delta at x = 1
        self.cost = 0.0  # the weighted movement so far
        self.bands: list[Band] = []  # lightest first
        self._live = 0
        self._band_of: dict[int, Band] = {}
        self._overshoot = overshoot

    def value(self, tile: Tile) -> float:
        """The tile's x."""
        cohort: Cohort | None = tile.cohort
        if cohort is None:
            return 1.0
        return min(1.0, max(0.0, cohort.scale * cohort.band.growth - self.delta))

    def mass(self) -> float:
        mass = self._live * self.top
        for band in self.bands:
            mass -= band.level
        return mass

    def live(self) -> list[Tile]:
        return [
            tile for band in self.bands for cohort in [*band.cohorts, band.fresh] for tile in cohort.members()
        ]

    def reset(self, tile: Tile) -> None:
        """Set the tile's x to 0, in the weight class that it now has."""
        self.remove(tile)
        band = self._band_of.get(tile.opened_rank)
        if band is None:
            band = self._band_of[tile.opened_rank] = Band(tile.opened_rank, self.delta)
            insort(self.bands, band, key=attrgetter("rank"))
        self._add(tile, band.fresh, 0.0)

    def remove(self, tile: Tile) -> None:
        """Set the tile's x to 1, for free."""
        cohort: Cohort | None = tile.cohort
        if cohort is not None:
            cohort.remove(tile)
            band = cohort.band
            band.level -= cohort.scale * band.growth
            band.count -= 1
            self._live -= 1
            if not cohort.count and cohort is not band.fresh:
                cohort.undrawn = []

    def enforce(self, excluded: Tile | None) -> list[Tile]:
        """Restore the invariant, and return the tiles that have reached 1. The excluded one does not move."""
        x = 1.0 if excluded is None else self.value(excluded)
        if self.mass() - (1 - x) <= self.limit + TOLERANCE:
            return []
        if excluded is None or excluded.cohort is None:
            expired = self._raise()
        else:
            band = excluded.cohort.band
            self.remove(excluded)
            expired = self._raise()
            self._put_back(excluded, band, x)
        in_use = [band for band in self.bands if band.count]
        if len(in_use) < len(self.bands):
            self.bands = in_use
            self._band_of = {band.rank: band for band in in_use}
        return expired

    def _add(self, tile: Tile, cohort: Cohort, x: float) -> None:
        cohort.add(tile)
        cohort.band.level += x + self.delta
        cohort.band.count += 1
        self._live += 1

    def _put_back(self, tile: Tile, band: Band, x: float) -> None:
        cohort = band.fresh
        if x > 1e-12 * self.delta:
            cohort = Cohort(band, (x + self.delta) / band.growth)
            cohort.undrawn.append(tile)
            insort(band.cohorts, cohort)
        self._add(tile, cohort, x)

    def _raise(self) -> list[Tile]:
        """Run from one cohort's arrival at 1 to the next, until the mass is low enough."""
        for band in self.bands:
            if band.fresh.count:
                band.fresh.undrawn = band.fresh.members()
                band.cohorts.append(band.fresh)
        expired: list[Tile] = []
        while (surplus := self._live - self.limit) > 0:
            goal = self.mass() - self.limit + self._overshoot * surplus
            if goal <= TOLERANCE or (ripe := self._advance(goal)) is None:
                break
            expired += self._expire(ripe.cohorts.pop(0))
            if ripe.growth > RESUM_GROWTH or not ripe.count:
                ripe.resum()
        for band in self.bands:
            if band.growth > RESUM_GROWTH or len(band.cohorts) > 2 * band.count:
                band.resum()
            band.fresh = Cohort(band, self.delta / band.growth)
        return expired

    def _expire(self, cohort: Cohort) -> list[Tile]:
        """The cohort has reached 1."""
        cohort.band.level -= cohort.count * cohort.scale * cohort.band.growth
        cohort.band.count -= cohort.count
        self._live -= cohort.count
        return cohort.disband()

    def _advance(self, goal: float) -> Band | None:
        """Raise the sum of x by `goal`, or until some band's first cohort is at 1. Return that band."""
        bands = [band for band in self.bands if band.count]
        levels = [band.level for band in bands]
        # Time is in units of the lightest weight, so no ratio of weights can overflow.
        speeds = [math.ldexp(1.0, bands[0].rank - band.rank) for band in bands]
        time, ripe = math.inf, None
        for band, speed in zip(bands, speeds, strict=True):
            while not band.cohorts[0].count:
                del band.cohorts[0]
            left = max(0.0, math.log(self.top / (band.cohorts[0].scale * band.growth)))
            if speed and left < time * speed:
                time, ripe = left / speed, band
        if gain_by(levels, speeds, time) > goal:
            time, ripe = time_to_gain(levels, speeds, goal, time), None
        for band, speed in zip(bands, speeds, strict=True):
            gain = band.level * math.expm1(speed * time)
            self.cost += math.ldexp(gain, band.rank)
            band.level += gain
            band.growth *= math.exp(speed * time)
        return ripe
