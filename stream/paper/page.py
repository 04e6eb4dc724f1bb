"""What the chain remembers of one page, and the shape of a request's window.

Invariant: a page that is flagged, and that no stage refers to, behaves exactly like one never seen.
That is what lets the chain start without knowing its pages, and forget them again.

Cost: a fixed number of fields a page. No history of stars is kept.

Departures from the paper: it opens with a request for every page; here every page starts *flagged*,
with its first tile bought for free. Weights are rounded down to powers of two, for a factor of 2. A weight
of zero, which the paper would divide by, counts as the smallest power of two that floats handle well.
"""

from __future__ import annotations

from math import frexp, ldexp
from typing import TYPE_CHECKING, Final, TypeAlias

if TYPE_CHECKING:
    from .backlog import Backlog, Claim

LOWEST_RANK: Final = -1000
_LOWEST_WEIGHT: Final = ldexp(1.0, LOWEST_RANK)

Window: TypeAlias = tuple[float, int, int, "Page", "Claim | None"]
"""(deadline, minus the arrival's number, first step, page, claim), so windows sort in the order they end.

Of two with the same deadline the later arrival ends first. A plain hard request has no claim.
"""


def rank_of(weight: float) -> int:
    """The weight class: the exponent of the largest power of two that is not above `weight`."""
    return frexp(weight)[1] - 1 if weight > _LOWEST_WEIGHT else LOWEST_RANK


class Page:
    """Times are steps, counted from 1; 0 stands for never."""

    __slots__ = (
        "backlog",
        "boundary",
        "cached",
        "ended",
        "filed",
        "first",
        "flagged",
        "key",
        "price",
        "queued",
        "rank",
        "star",
        "tile_sum",
        "unhit_from",
    )

    def __init__(self, key: str, price: float) -> None:
        self.key = key
        self.price = price  # the true weight, from the latest request
        self.rank = rank_of(price)

        # The hitting set.
        self.star = 0  # the last one
        self.flagged = True  # whether a star is promised at the next boundary
        self.boundary = 0  # where the last tile closed
        self.tile_sum = 0.0  # the penalties counted since
        self.queued = 0  # the first boundary since the first net last reset the page
        self.unhit_from = 0  # the first boundary since the first net last gave it a star

        # The conversion.
        self.cached = False
        self.filed = False  # whether the shelves are up to date with it
        self.ended = 0  # the latest start among the ended requests whose penalty the solvers did not take
        self.first: Window | None = None  # the unserved request that is due first, doubtful ones aside
        self.backlog: Backlog | None = None

    def __lt__(self, other: Page) -> bool:
        """Breaks ties in heaps."""
        return self.key < other.key
