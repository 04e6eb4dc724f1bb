"""The online hitting set: the tilings and the right-extension solver, with the nets of nets.py behind them.

A *star* of a page marks a step at which the page may be loaded or evicted. Each page's time is cut into
tiles, which close at its *boundaries*. Buying a tile puts a star at the current step and *flags* the page:
it is promised another star at its next boundary. D(p) is the time from page p's last boundary at or before
the start of the ending request, up to now.

Invariants: (R1) at most k pages are unflagged. (D1) After `enforce`, at most k - 1 pages other than the
ending request's have no star in D(p). Stars are only ever written at the current step.

Cost: O(1) a step, plus the covers' own.

Departures from the paper:
- A request counts towards a tile only if it starts strictly after the last boundary; as printed, one
  request closes two tiles.
- Stars of the nets flag their page too, or D1 fails under penalties.
- The nets are given only the steps at which the right-extension stars leave D1 unmet. They solve fewer
  constraints, chosen by coins that are not theirs, so their bound stands.
"""

from random import Random

from ..core.links import Part
from .backlog import Backlog
from .convert import Conversion
from .cover import Cover
from .nets import Nets
from .page import RIGHT, Page
from .penalty_lp import PenaltyLP


class Stars(Part):
    def __init__(
        self, k: int, seed: int, rounding: type[Cover], cache: Conversion, pages: list[Page]
    ) -> None:
        self.step = 0  # the caller counts it up
        self.right = rounding(RIGHT, k, k, Random(f"right {seed}"))
        self.nets = Nets(k, seed, rounding, pages)
        self.lp: PenaltyLP | None = None  # the caller sets it when the first penalty arrives
        self._last_entry = 0  # the last step at which a page joined the kept ones and stayed
        self._cache = cache

    def close_tile(self, page: Page) -> None:
        """Put a boundary of the page at this step, and restore R1."""
        page.boundary = self.step
        page.tile_sum = 0.0
        self.nets.note_boundary(page, self.step)
        if self.lp is not None:
            self.lp.close_tile(page, self.step)
        right, entering = self.right, False
        if page.flagged:
            page.flagged = False
            page.star = self.step
            self._cache.shelves.changed(page)
            entering = not page.kept
        right.reset(page)
        while (bought := right.buy(None)) is not None:
            self._buy_right(bought)
        if entering and not page.flagged:
            self._last_entry = self.step

    def enforce(self, page: Page, start: int) -> None:
        """Restore D1 for a request for `page` that began at `start` and ends at this step.

        A bought tile has a star in D(p), and so has a page that joined the kept ones since `start`. So
        nothing is to do unless k other pages have been kept all that time.
        """
        right = self.right
        if start > self._last_entry and right.kept == right.limit and not page.kept:
            for bought in self.nets.enforce(page, start):
                self._buy(bought)

    def needs(self, page: Page) -> bool:
        """Whether the page differs from one never seen."""
        return page.matters() or self.nets.needs(page)

    def covers(self) -> list[Cover]:
        return [self.right, self.nets.first, self.nets.second]

    def _buy(self, page: Page) -> None:
        page.star = self.step
        page.flagged = True
        self._cache.shelves.changed(page)
        backlog: Backlog | None = page.backlog
        if backlog is not None:
            backlog.starred()

    def _buy_right(self, page: Page) -> None:
        if page.cached:
            self._cache.evict(page)
        self.nets.note_star(page)
        self._buy(page)
