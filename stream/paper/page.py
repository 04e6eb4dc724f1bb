"""What the chain remembers of one page, and the shape of a request's window.

Invariant: a page that is flagged, and that no stage refers to, behaves exactly like one never seen.
That is what lets the chain start without knowing its pages, and forget them again.

Cost: a fixed number of fields a page. No history of stars is kept.

Departures from the paper: it opens with a request for every page; here every page starts *flagged*,
with its first tile bought for free. Weights are rounded down to powers of two, for a factor of 2. A weight
of zero, which the paper would divide by, counts as the smallest power of two that floats handle well.
"""

from __future__ import annotations

import math
from typing import Any, Final

from ..core.agenda import Event
from ..core.heaps import Item
from ..core.links import Part
from ..core.table import Record
from ..model import Request
from .delay import Ladder

LOWEST_RANK: Final = -1000
HIGHEST_RANK: Final = 127  # above that of any weight that a request may have
RIGHT, FIRST_NET, SECOND_NET = range(3)  # the covers

# Compiled, these are C numbers, which other modules cannot import.
_LOWEST, _HIGHEST, _RIGHT, _FIRST_NET = LOWEST_RANK, HIGHEST_RANK, RIGHT, FIRST_NET
_NO_PAGE: Any = None


def rank_of(weight: float) -> int:
    """The weight class: the exponent of the largest power of two that is not above `weight`."""
    rank = math.frexp(weight)[1] - 1
    return _LOWEST if rank < _LOWEST or weight <= 0 else rank if rank < _HIGHEST else _HIGHEST


class Tile(Part):
    """A page's current tile in one cover."""

    __slots__ = ("cohort", "doomed", "kept", "opened_rank", "page", "place", "unheard")

    page: Page
    place: int  # in its cohort, while it has one

    def begin(self, page: Page) -> None:
        self.page = page
        self.kept = False  # or else bought
        self.opened_rank = 0  # the page's rank when the tile was opened
        self.cohort: Any = None  # fractional.py
        self.doomed = self.unheard = False  # quota.py

    def matters(self) -> bool:
        """Whether it differs from the tile of a page never seen."""
        return self.kept or self.cohort is not None


class Page(Tile):
    """It is its own tile in the right-extension cover. Times are steps, from 1; 0 stands for never."""

    __slots__ = (
        "backlog", "boundary", "cached", "ended", "filed", "first", "first_net", "flagged", "noted", "price",
        "queued", "rank", "record", "second_net", "star", "tile_sum", "unhit_from", "windows",
    )  # fmt: skip

    def describe(self, record: Record, price: float) -> None:
        self.record = record
        self.price = price  # the true weight, from the latest request
        self.rank = rank_of(price)
        self.windows = 0  # how many are open

        # The hitting set.
        self.star = 0  # the last one
        self.flagged = True  # whether a star is promised at the next boundary
        self.boundary = 0  # where the last tile closed
        self.tile_sum = 0.0  # the penalties counted since
        self.queued = 0  # the first boundary since the first net last reset the page
        self.unhit_from = 0  # the first boundary since the first net last gave it a star
        self.noted = False  # whether one of those two may be news to that net
        self.first_net: Tile | None = None  # its tiles in the nets' covers, once it has any
        self.second_net: Tile | None = None

        # The conversion.
        self.cached = False
        self.filed = False  # whether the shelves are up to date with it
        self.ended = 0  # the latest start among the ended requests whose penalty the solvers did not take
        self.first: Window | None = None  # the unserved request that is due first, doubtful ones aside
        self.backlog: Any = None  # backlog.py

    def tile(self, cover: int) -> Tile:
        """The current tile in one of the covers, by its number."""
        if cover == _RIGHT:
            return self
        if self.first_net is None or self.second_net is None:
            self.first_net, self.second_net = _new_tile(self), _new_tile(self)
        return self.first_net if cover == _FIRST_NET else self.second_net

    def dissolve(self) -> None:
        """Drop what refers back to the page, so that it is freed at once."""
        self.page = _NO_PAGE
        self.first_net = self.second_net = None


def new_page(record: Record, price: float) -> Page:
    page = Page.__new__(Page)
    page.begin(page)
    page.describe(record, price)
    return page


def _new_tile(page: Page) -> Tile:
    tile = Tile.__new__(Tile)
    tile.begin(page)
    return tile


class Window(Event):
    """Its time is its deadline. Of two with the same deadline, the later arrival ends first."""

    __slots__ = ("claim", "page", "shelved", "start")

    page: Page
    start: int  # its first step
    claim: Claim | None  # A plain hard request has none.
    shelved: bool  # whether a shelf may refer to it after its end


class Claim(Item):
    """What a window is worth. A request with a delay has several, and only the last one open names it."""

    __slots__ = ("doubted_at", "doubtful", "ladder", "penalty", "request", "round", "window")

    def __init__(self, penalty: float, request: Request | None, ladder: Ladder | None) -> None:
        self.older = self.younger = None
        self.penalty = penalty
        self.request = request
        self.ladder = ladder
        self.round = -1  # it waits while this is its backlog's
        self.doubtful = False
        self.doubted_at = -1  # the last batch that passed it over
        self.window: Window | None = None  # set while it is expected to end before its tile closes
