"""What a key's room is worth, learned from how keys like it have come back.

Time is counted in requests ("ticks"), so nothing depends on the clock's scale. Keys are sorted into a few
*kinds*. For each kind we count at which ages keys were asked for again, and at which ages we lost sight of
them. That gives the chance of a request at each age (Kaplan and Meier's estimate), and from it the
*density*: the hits per tick that keeping the key will earn, if it is then let go at the best age. This is
the Gittins index, and evicting the lowest weight x density / size is the best rule for keys that come back
independently. It comes out as LRU where recency matters, as LFU where popularity is steady, and as MRU on
a loop, without being told which is which.
"""

from math import inf, isqrt, sqrt
from operator import add

BUCKETS = 100
"""Ages are counted in buckets, two to an octave. `bucket` is written out in place on the hot paths."""

_ENDS = [2 ** (number / 2) for number in range(BUCKETS)]
OLDEST = [isqrt(2**number - 1) for number in range(BUCKETS)]  # the greatest age in each bucket
YOUNGEST = [0, *(age + 1 for age in OLDEST[:-1])]
_SPAN = 22  # Buckets told apart: from a twelfth of the number of keys held to 170 times that number.
_TRUST = 12  # The prior counts for as much as this many observed reuses.
_FORECAST_TRUST = 2  # The same for a forecast.


def bucket(age: int) -> int:
    return (age * age).bit_length()


class Kind:
    """Keys that are expected to behave alike. Every list is by bucket, and empty until `start`.

    `wait` is a forecast, in ticks, for kinds that are defined by one. The counts then only correct it.
    """

    __slots__ = ("chances", "density", "lost", "reused", "stays", "valley", "wait")

    def __init__(self, wait: float | None = None) -> None:
        self.wait = wait
        self.reused: list[float] = []
        self.lost: list[float] = []
        self.density: list[float] = []
        self.chances: list[float] = []  # of a hit in the bucket, for a key that reaches it
        self.stays: list[float] = []  # the ticks that such a key can expect to spend in it
        self.valley = inf  # the age after which the density rises again, if it does

    def start(self, below: list["Kind"]) -> None:
        """Until its first refit, a kind with no forecast is like the nearest started one below it."""
        if self.density:
            return
        self.reused, self.lost = [0.0] * BUCKETS, [0.0] * BUCKETS
        self.density = [1 / (end + (self.wait or 1)) for end in _ENDS]
        if self.wait is None and (like := next((kind for kind in reversed(below) if kind.density), None)):
            self.density, self.valley = like.density, like.valley
            self.chances, self.stays = like.chances, like.stays

    def age_at(self, density: float) -> float:
        """The age at which the density first falls below this."""
        for number, own in enumerate(self.density):
            if own < density:
                return YOUNGEST[number]
        return inf

    def surplus(self, age: int, weight: float, rent: float) -> float:
        """What keeping a key will save, less `rent` for each tick of its stay."""
        total, reach, start = 0.0, 1.0, bucket(age)
        for number in range(start, len(self.chances)):
            if weight * self.density[number] <= rent:
                break
            total += reach * (weight * self.chances[number] - rent * self.stays[number])
            reach *= 1 - self.chances[number]
        return max(total, 0.0)

    def _learn(self, first: int, chances: list[float], slack: float) -> None:
        """Take the chance of a reuse in each bucket from `first`, which stands for all younger ages too."""
        last = first + len(chances)
        widths = _widths(first, last)
        stays = [width * (1 - chance / 2) for width, chance in zip(widths, chances, strict=True)]
        density = _best_rates(chances, stays)
        self.valley = inf
        if self.wait is None:
            peak, rise = 0.0, 1.1
            for number in reversed(range(len(density))):
                if peak > rise * density[number]:
                    rise, self.valley = peak / density[number], _ENDS[first + number]
                peak = max(peak, density[number])
            # If let go, a key would be back only `slack` ticks after a request, and take no room meanwhile.
            density = [rate / (1 + rate * slack) for rate in density]
        else:
            # Waiting brings a reader no nearer: if one were on its way, the key would be claimed.
            for number in range(1, len(density)):
                density[number] = min(density[number], density[number - 1])
        scale = density[-1] * _ENDS[last - 1]
        self.density = [density[0]] * first + density + [scale / end for end in _ENDS[last:]]
        self.chances = [0.0] * first + chances
        self.stays = [0.0] * first + stays


def refit(census: dict[Kind, list[float]], held: int, ticks: int, slack: float, keep: float) -> None:
    """Work out every kind's densities afresh, and then scale its counts by `keep`.

    `census` counts, by bucket, the keys that have not come back yet and are still in sight.
    """
    first = bucket(held // 12 + 1)
    last = min(first + _SPAN, bucket(ticks + held) + 3)
    widths = _widths(first, last)
    tables = {}
    for kind, still_open in census.items():
        tables[kind] = _life_table(kind, still_open, first, last)
        kept = keep if kind.wait is None else keep**0.2  # The error of a forecast changes slowly.
        kind.reused = [count * kept for count in kind.reused]
        kind.lost = [count * kept for count in kind.lost]

    # A kind with little evidence at some age is taken to change there as all kinds together do.
    pooled = [0.15 * width / (end + held) for width, end in zip(widths, _ENDS[first:], strict=False)]
    if plain := [table for kind, table in tables.items() if kind.wait is None]:
        reused, exposed = (map(sum, zip(*column, strict=True)) for column in zip(*plain, strict=True))
        pooled = [(r + 2 * p) / (e + 2) for r, e, p in zip(reused, exposed, pooled, strict=True)]

    for kind, (reuses, exposures) in tables.items():
        chances, ratio = [], 1.0
        for number, width in enumerate(widths):
            prior = min(0.9, ratio * pooled[number] if kind.wait is None else width / (kind.wait + width / 2))
            count, exposure = reuses[number], exposures[number]
            if 0 < number < len(widths) - 1:
                count += (reuses[number - 1] + reuses[number + 1]) / 2
                exposure += (exposures[number - 1] + exposures[number + 1]) / 2
            imagined = 2 + (_TRUST if kind.wait is None else _FORECAST_TRUST) / max(prior, 1e-3)
            chance = max(1e-12, (count + imagined * prior) / (exposure + imagined))
            chances.append(chance)
            ratio = chance / pooled[number]
        kind._learn(first, chances, slack)


def _widths(first: int, last: int) -> list[float]:
    return [_ENDS[first], *(end * (1 - sqrt(0.5)) for end in _ENDS[first + 1 : last])]


def _life_table(
    kind: Kind, still_open: list[float], first: int, last: int
) -> tuple[list[float], list[float]]:
    """For each bucket: how many keys came back in it, and how many could have."""

    def merged(counts: list[float]) -> list[float]:
        return [sum(counts[: first + 1]), *counts[first + 1 : last - 1], sum(counts[last - 1 :])]

    reuses, unseen = merged(kind.reused), list(map(add, merged(kind.lost), merged(still_open)))
    exposures, older = [], 0.0
    for reused, left in zip(reversed(reuses), reversed(unseen), strict=True):
        exposures.append(older + reused + left / 2)
        older += reused + left
    return reuses, exposures[::-1]


def _best_rates(chances: list[float], stays: list[float]) -> list[float]:
    """From each bucket, the most hits per tick that any one age of letting go achieves.

    Working from old to young, a run of buckets takes in the run after it while that raises its rate.
    """
    rates = []
    runs: list[tuple[float, float, float]] = []  # hits, ticks, and the chance of lasting through
    for hits, ticks in zip(reversed(chances), reversed(stays), strict=True):
        through = 1 - hits
        while runs and runs[-1][0] * ticks > hits * runs[-1][1]:
            more_hits, more_ticks, further = runs.pop()
            hits += through * more_hits
            ticks += through * more_ticks
            through *= further
        runs.append((hits, ticks, through))
        rates.append(hits / ticks)
    return rates[::-1]
