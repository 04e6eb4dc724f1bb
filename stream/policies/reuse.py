"""What a key's room is worth, learned from how keys like it have come back.

Time is counted in requests ("ticks"), so nothing depends on the clock's scale. Keys are sorted into a few
*kinds* (kinds.py). For each kind we count at which ages keys were asked for again, and at which we lost sight
of them. That gives the chance of a request at each age (Kaplan and Meier's estimate), and from it the
*density*: the hits per tick that keeping the key will earn, if it is then let go at the best age. This is
the Gittins index, and evicting the lowest weight x density / size is the best rule for keys that come back
independently. It comes out as LRU where recency matters, as LFU where popularity is steady, and as MRU on
a loop, without being told which is which.
"""

from __future__ import annotations

import math

from ..core.links import Part

_BUCKETS = 100
"""Ages are counted in buckets, two to an octave."""

_ENDS = [math.pow(2, number / 2) for number in range(_BUCKETS)]
OLDEST = [math.ceil(end) - 1 for end in _ENDS]  # the greatest age in each bucket
YOUNGEST = [0] + [age + 1 for age in OLDEST[:-1]]
_SPAN = 22  # Buckets told apart: from a twelfth of the number of keys held to 170 times that number.
# Lists of _BUCKETS or _SPAN items are written with 100 and 22, as only then do they compile to C arrays.
_TRUST = 12  # The prior counts for as much as this many observed reuses.
_FORECAST_TRUST = 2  # The same for a forecast.


def bucket(age: int) -> int:
    number = math.frexp(1.0 * age * age)[1]
    return number if number < _BUCKETS else _BUCKETS - 1


class Span:
    """The buckets that a refit tells apart. The first stands for all younger ages too, the last for older."""

    __slots__ = ("count", "end", "first", "now", "used", "widths")

    def __init__(self, held: int, ticks: int) -> None:
        self.now = ticks
        self.used = bucket(ticks) + 1  # No key is as old as the later buckets.
        self.first = first = bucket(held // 12 + 1)
        self.count = min(_SPAN, bucket(ticks + held) + 3 - first)
        self.end = first + self.count
        self.widths = [_ENDS[first + n] * (1 - math.sqrt(0.5) if n else 1) for n in range(self.count)]

    def first_guess(self, held: int) -> list[float]:
        """The chance of a reuse in each bucket, before any has been seen."""
        return [0.15 * self.widths[n] / (_ENDS[self.first + n] + held) for n in range(self.count)]


class LifeTable:
    """For each bucket of a span: how many keys came back in it, and how many could have."""

    __slots__ = ("count", "exposures", "reuses")

    def __init__(self, span: Span) -> None:
        self.count = span.count
        self.reuses, self.exposures = [0.0] * 22, [0.0] * 22

    def add(self, other: LifeTable) -> None:
        for n in range(self.count):
            self.reuses[n] += other.reuses[n]
            self.exposures[n] += other.exposures[n]

    def chances(self, priors: list[float], trust: float) -> list[float]:
        """The chance of a reuse in each bucket, if the priors count for as much as `trust` keys."""
        reuses, exposures = self.reuses, self.exposures
        return [(reuses[n] + trust * priors[n]) / (exposures[n] + trust) for n in range(self.count)]

    def smoothed(self, n: int, prior: float, trust: float) -> float:
        """The chance in one bucket, helped by its neighbours. The prior counts for `trust` reuses."""
        prior = min(0.9, prior)
        count, exposure = self.reuses[n], self.exposures[n]
        if 0 < n < self.count - 1:
            count += (self.reuses[n - 1] + self.reuses[n + 1]) / 2
            exposure += (self.exposures[n - 1] + self.exposures[n + 1]) / 2
        imagined = 2 + trust / max(prior, 1e-3)
        return max(1e-12, (count + imagined * prior) / (exposure + imagined))


class Kind(Part):
    """Keys that are expected to behave alike. Every list is by bucket.

    `wait` is a forecast, in ticks, for kinds that are defined by one. The counts then only correct it.
    """

    __slots__ = (
        "census", "chances", "density", "lost", "number", "returning", "reused", "stays", "valley", "wait",
    )  # fmt: skip

    def __init__(self, number: int, wait: float, like: Kind | None) -> None:
        """Until its first refit, it is `like` another."""
        self.number, self.wait = number, wait
        self.reused, self.lost = [0.0] * 100, [0.0] * 100
        self.census: dict[int, int] = {}
        """A sample of the requests whose keys have not come back yet: how many each tick's stands for."""
        self.density = [1 / (end + wait) for end in _ENDS]
        self.chances = [0.0] * 100  # of a hit in the bucket, for a key that reaches it
        self.stays = [0.0] * 100  # the ticks that such a key can expect to spend in it
        self.valley = math.inf  # the age after which the density rises again, if it does
        self.returning = 1.0  # the share that came back, of the keys whose fate is known
        if like is not None:
            self.density, self.chances, self.stays = list(like.density), list(like.chances), list(like.stays)
            self.valley = like.valley

    def age_at(self, density: float) -> float:
        """The age at which the density first falls below this."""
        for number in range(_BUCKETS):
            if self.density[number] < density:
                return YOUNGEST[number]
        return math.inf

    def surplus(self, age: int, weight: float, rent: float) -> float:
        """What keeping a key will save, less `rent` for each tick of its stay."""
        best, total, reach = 0.0, 0.0, 1.0
        for number in range(bucket(age), _BUCKETS):
            if weight * self.density[number] <= rent:
                break
            total += reach * (weight * self.chances[number] - rent * self.stays[number])
            best = max(best, total)
            reach *= 1 - self.chances[number]
        return best

    def life_table(self, span: Span) -> LifeTable:
        table = LifeTable(span)
        in_sight, number = [0.0] * 100, span.used - 1
        for tick, stands_for in self.census.items():  # from old to young
            while number and span.now - tick < _ENDS[number - 1]:
                number -= 1
            in_sight[number] += stands_for
        reuses, unseen = table.reuses, [0.0] * 22
        n = 0
        for number in range(span.used):
            if span.first < number < span.end:
                n += 1
            reuses[n] += self.reused[number]
            unseen[n] += self.lost[number] + in_sight[number]
        older = 0.0
        for n in range(span.count - 1, -1, -1):
            table.exposures[n] = older + reuses[n] + unseen[n] / 2
            older += reuses[n] + unseen[n]
        return table

    def learn(self, span: Span, table: LifeTable, usual: list[float], slack: float) -> None:
        """Where there is little evidence, the chance is taken to change with age as the `usual` one does."""
        self.chances, ratio = [0.0] * 100, 1.0
        for n in range(span.count):
            chance = self.chances[span.first + n] = table.smoothed(n, ratio * usual[n], _TRUST)
            ratio = chance / usual[n]
        self._find_densities(span)
        self.valley, peak, rise = math.inf, 0.0, 1.1
        for number in range(span.end - 1, span.first - 1, -1):
            density = self.density[number]
            if peak > rise * density:
                rise, self.valley = peak / density, _ENDS[number]
            peak = max(peak, density)
            # If let go, a key would be back only `slack` ticks after a request, and take no room meanwhile.
            self.density[number] = density / (1 + density * slack)
        self._extend(span)

    def learn_forecast(self, span: Span, table: LifeTable) -> None:
        self.chances = [0.0] * 100
        for n in range(span.count):
            width = span.widths[n]
            self.chances[span.first + n] = table.smoothed(n, width / (self.wait + width / 2), _FORECAST_TRUST)
        self._find_densities(span)
        # Waiting brings a reader no nearer: if one were on its way, the key would be claimed.
        for number in range(span.first + 1, span.end):
            self.density[number] = min(self.density[number], self.density[number - 1])
        self._extend(span)

    def fade(self, span: Span, keep: float) -> None:
        """Scale the counts down."""
        reused = lost = 0.0
        for number in range(span.used):
            reused += self.reused[number]
            lost += self.lost[number]
            self.reused[number] *= keep
            self.lost[number] *= keep
        self.returning = (reused + 1) / (reused + lost + 1)

    def lift(self, lower: Kind) -> None:
        """Raise the density to that of another kind, as far as these keys come back as surely as those."""
        share = min(1.0, self.returning / lower.returning)
        for number in range(_BUCKETS):
            if self.density[number] < share * lower.density[number]:
                self.density[number] = share * lower.density[number]

    def _find_densities(self, span: Span) -> None:
        """From each bucket of the span, the most hits per tick that any one age of letting go achieves.

        Working from old to young, a run of buckets takes in the run after it while that raises its rate.
        """
        self.stays = [0.0] * 100
        # A stack of runs: the hits of each, its ticks, and the chance of lasting through it.
        runs, run_hits, run_ticks, run_through = 0, [0.0] * 22, [0.0] * 22, [0.0] * 22
        for number in range(span.end - 1, span.first - 1, -1):
            hits = self.chances[number]
            ticks = self.stays[number] = span.widths[number - span.first] * (1 - hits / 2)
            through = 1 - hits
            while runs and run_hits[runs - 1] * ticks > hits * run_ticks[runs - 1]:
                runs -= 1
                hits += through * run_hits[runs]
                ticks += through * run_ticks[runs]
                through *= run_through[runs]
            run_hits[runs], run_ticks[runs], run_through[runs] = hits, ticks, through
            runs += 1
            self.density[number] = hits / ticks

    def _extend(self, span: Span) -> None:
        """Fill in the density outside the span. Past it, that falls in proportion to the age."""
        for number in range(span.first):
            self.density[number] = self.density[span.first]
        scale = self.density[span.end - 1] * _ENDS[span.end - 1]
        for number in range(span.end, _BUCKETS):
            self.density[number] = scale / _ENDS[number]
