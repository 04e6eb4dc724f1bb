"""The open windows of one page that has a request with a penalty or a delay.

The solvers decide at a request's deadline whether to take its penalty, but the conversion must choose whom
to serve before that. A waiting request is *doubtful* if its page is flagged, it contains no star, and the
requests known so far would not close the tile by its deadline. Doubtful requests do not stand for their
page. One that was doubtful at the last batch in its window is given up at its deadline.

Invariants: a request is doubtful from its arrival or never, and once it stops it does not start again. The
page's `first` is the earliest of the waiting requests that are not doubtful.

Cost: amortised O(log) a window. A page whose windows are all plain hard ones has no backlog.

Departure from the paper: it removes the penalised requests before converting, which cannot be done online.
The doubtful requests of one tile have penalties of at most the page's weight, but the conversion's bound
has not been proved again under this rule.
"""

from __future__ import annotations

from heapq import heappop, heappush
from math import inf, ldexp
from typing import TYPE_CHECKING

from sortedcontainers import SortedList

from ..model import Request
from .page import Page, Window

if TYPE_CHECKING:
    from .convert import Conversion


class Claim:
    """What a window is worth. A request with a delay has several, and only the last names it."""

    __slots__ = ("doubted_at", "doubtful", "penalty", "request", "round")

    def __init__(self, penalty: float, request: Request | None) -> None:
        self.penalty = penalty
        self.request = request
        self.round = -1  # it waits while this is its backlog's
        self.doubtful = False
        self.doubted_at = -1  # the last batch that passed it over


class Backlog:
    __slots__ = (
        "_closer",
        "_conversion",
        "_delayed",
        "_early",
        "_page",
        "_round",
        "_sure",
        "_total",
        "claims",
        "fresh_delays",
    )

    def __init__(self, page: Page, conversion: Conversion) -> None:
        self.claims = 0  # open windows that have one
        self.fresh_delays: list[float] = []  # a heap: when the first window of each recent delay ends
        self._page = page
        self._conversion = conversion
        self._round = 0  # how often the page has been loaded
        self._delayed: dict[Claim, Request] = {}  # waiting, by last claim
        self._sure: list[Window] = [] if page.first is None else [page.first]  # a heap: waiting, not doubtful
        # The window expected to close the tile, the counted ones that end before it, and the sum they make.
        self._closer = page.first if page.first is not None and page.first[2] > page.boundary else None
        self._early = SortedList()
        self._total = page.tile_sum

    def add(self, window: Window) -> None:
        page, claim = self._page, window[4]
        early = self._closer is None or window < self._closer
        if claim is not None:
            self.claims += 1
            if not page.cached:
                claim.round = self._round
                claim.doubtful = early and page.flagged
                if claim.request is not None and claim.request.delay is not None:
                    self._delayed[claim] = claim.request
        if not (page.cached or (claim is not None and claim.doubtful)):
            self._make_sure(window)
        if early:
            self._early.add(window)
            self._total += self._share(window)
            while self._early and self._total > ldexp(1.0, page.rank):
                self._closer = closer = self._early.pop()
                self._total -= self._share(closer)
                self._stop_doubting(closer)

    def waits(self, window: Window) -> bool:
        """Whether this window, which ends now, is unserved."""
        claim = window[4]
        return window is self._page.first if claim is None else claim.round == self._round

    def end(self, window: Window, now: float) -> float:
        """Take out the window that ends now. If its request still waits, return the delay it has cost."""
        claim = window[4]
        if self._early and self._early[0] is window:
            del self._early[0]
        if self._closer is window:  # It was expected to close the tile, but the page's weight has risen.
            self._closer = None
        if self._sure and self._sure[0] is window:
            heappop(self._sure)
            self._stand_for_page(self._sure[0] if self._sure else None)
        if claim is None:
            return 0.0
        self.claims -= 1
        request = self._delayed.pop(claim, None)
        return 0.0 if request is None else _delay_cost(request, now)

    def served(self, now: float) -> float:
        """The page is loaded. Return the delay that its requests have cost."""
        self._round += 1
        self._sure.clear()
        cost = sum(_delay_cost(request, now) for request in self._delayed.values())
        self._delayed.clear()
        return cost

    def starred(self) -> None:
        if not self._page.cached:
            for window in self._early:
                self._stop_doubting(window)

    def tile_closed(self) -> None:
        """A flagged page has had its star, and no open window counts towards the new tile."""
        self.starred()
        self._early.clear()
        self._closer, self._total = None, 0.0

    def _share(self, window: Window) -> float:
        """The penalty, capped where it closes the tile alone so that it cannot swamp the sum."""
        return min(inf if window[4] is None else window[4].penalty, ldexp(2.0, self._page.rank))

    def _stop_doubting(self, window: Window) -> None:
        claim = window[4]
        if claim is not None and claim.doubtful and claim.round == self._round:
            claim.doubtful = False
            if self._conversion.last_batch >= window[2]:
                claim.doubted_at = self._conversion.last_batch
            self._make_sure(window)

    def _make_sure(self, window: Window) -> None:
        heappush(self._sure, window)
        if self._sure[0] is window:
            self._stand_for_page(window)

    def _stand_for_page(self, window: Window | None) -> None:
        self._page.first = window
        self._conversion.shelves.changed(self._page)


def _delay_cost(request: Request, now: float) -> float:
    return 0.0 if request.delay is None else request.delay.cost(min(now, request.deadline) - request.time)
