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

import math
from heapq import heappop, heappush

from ..core.heaps import Heap
from ..core.links import Part, Ring
from .page import Claim, Page, Window
from .shelves import Shelves


class Backlog(Part):
    __slots__ = (
        "_closer", "_delayed", "_early", "_page", "_round", "_shelves", "_sure", "_total", "claims",
        "fresh_delays",
    )  # fmt: skip

    def __init__(self, page: Page, shelves: Shelves) -> None:
        self.claims = 0  # open windows that have one
        self.fresh_delays: list[float] = []  # a heap: when the first window of each recent delay ends
        self._page = page
        self._shelves = shelves
        self._round = 0  # how often the page has been loaded
        self._delayed = Ring()  # the last claims of the waiting requests that have a delay
        first = page.first
        self._sure: list[Window] = [] if first is None else [first]  # a heap: waiting, not doubtful
        # The window expected to close the tile, the claims that end before it, and the sum that they make.
        self._closer = first if first is not None and first.start > page.boundary else None
        self._early = Heap()  # the last to end comes first
        self._total = page.tile_sum

    def add(self, window: Window) -> None:
        page, claim = self._page, window.claim
        early = window.start > page.boundary and (self._closer is None or window.precedes(self._closer))
        if claim is not None:
            self.claims += 1
            if not page.cached:
                claim.round = self._round
                claim.doubtful = early and page.flagged
                if claim.request is not None and claim.request.delay is not None:
                    self._delayed.append(claim)
        if not (page.cached or (claim is not None and claim.doubtful)):
            self._make_sure(window)
        if early:
            self._count(window, Claim(math.inf, None, None) if claim is None else claim)

    def waits(self, window: Window) -> bool:
        """Whether this window, which ends now, is unserved."""
        return window is self._page.first if window.claim is None else window.claim.round == self._round

    def passed_over(self, claim: Claim) -> bool:
        """Whether the last batch left this request out, as doubtful."""
        return claim.doubted_at == self._shelves.last_batch

    def end(self, window: Window) -> None:
        """Take out the window that ends now."""
        if self._closer is window:  # It was expected to close the tile, but the page's weight has risen.
            self._closer = None
        if self._sure and self._sure[0] is window:
            heappop(self._sure)
            self._stand_for_page(self._sure[0] if self._sure else None)
        claim = window.claim
        if claim is not None:
            self.claims -= 1
            claim.unlink()
            if claim.window is not None:
                self._discount(claim)

    def served(self, now: float) -> float:
        """The page is loaded. Return the delay that its requests have cost."""
        self._round += 1
        self._sure.clear()
        cost = 0.0
        while (claim := self._delayed.oldest()) is not None:
            claim.unlink()
            cost += claim.request._delay_cost(now)
        return cost

    def starred(self) -> None:
        if not self._page.cached:
            for claim in self._early.items:
                self._stop_doubting(claim)

    def tile_closed(self) -> None:
        """A flagged page has had its star, and no open window counts towards the new tile."""
        self.starred()
        while self._early.items:
            self._discount(self._early.items[-1])
        self._closer, self._total = None, 0.0

    def _count(self, window: Window, claim: Claim) -> None:
        """Add a window to those that end before the tile closes, which may then close sooner."""
        claim.window, claim.priority, claim.turn = window, -window.time, -window.turn
        self._early.push(claim)
        self._total += self._share(claim)
        while self._early.items and self._total > math.ldexp(1.0, self._page.rank):
            last = self._early.items[0]
            self._closer = last.window
            self._total -= self._share(last)
            self._stop_doubting(last)
            self._discount(last)

    def _discount(self, claim: Claim) -> None:
        self._early.remove(claim)
        claim.window = None

    def _share(self, claim: Claim) -> float:
        """The penalty, capped where it closes the tile alone so that it cannot swamp the sum."""
        return min(claim.penalty, math.ldexp(2.0, self._page.rank))

    def _stop_doubting(self, claim: Claim) -> None:
        if claim.doubtful and claim.round == self._round and claim.window is not None:
            claim.doubtful = False
            if self._shelves.last_batch >= claim.window.start:
                claim.doubted_at = self._shelves.last_batch
            self._make_sure(claim.window)

    def _make_sure(self, window: Window) -> None:
        heappush(self._sure, window)
        if self._sure[0] is window:
            self._stand_for_page(window)

    def _stand_for_page(self, window: Window | None) -> None:
        self._page.first = window
        self._shelves.changed(self._page)
