"""The online hitting set: the tilings, the right-extension solver, and the two double-extension nets.

A *star* of a page marks a step at which the page may be loaded or evicted. Each page's time is cut into
tiles, which close at its *boundaries*. Buying a tile puts a star at the current step and *flags* the page:
it is promised another star at its next boundary. D(p) is the time from page p's last boundary at or before
the start of the ending request, up to now.

Invariants: (R1) at most k pages are unflagged. (D1) After `enforce`, at most k - 1 pages other than the
ending request's have no star in D(p). Stars are only ever written at the current step.

Cost: amortised O(1) a step, plus the covers' own.

Departures from the paper:
- A request counts towards a tile only if it starts strictly after the last boundary; as printed, one
  request closes two tiles.
- Stars of the nets flag their page too, or D1 fails under penalties. The star at the far end of a net's
  tile is not needed.
- The extension procedure never adds a star and is left out, so a net is one number: its latest start.
- The second net sees only the k pages that the first leaves unhit.
- The nets run a fractional solver of their own, so hard deadlines need no linear program.
"""

from collections import OrderedDict, deque
from collections.abc import Collection
from math import inf
from random import Random

from .convert import Conversion
from .cover import Cover
from .page import Page


class Stars:
    def __init__(self, k: int, seed: int, rounding: type[Cover], cache: Conversion) -> None:
        self.step = 0  # the caller counts it up
        # The second net's input depends on the first one's coins, so every cover has its own.
        self.right = rounding(k, k, Random(f"right {seed}"), self._buy_right)
        self.first = rounding(k - 1, k, Random(f"first {seed}"), self._buy_first)
        self.second = rounding(k - 1, k, Random(f"second {seed}"), self._buy)
        self._k = k
        self._cache = cache
        self._changed = cache.changed

        self._first_start = 0
        self._boundaries: deque[tuple[int, Page]] = deque()  # those after _first_start that matter
        self._unhit: dict[Page, None] = {}  # by the first net, in order of `unhit_from`
        self._all_unhit_from: float = inf  # from this start on, k pages are unhit

        self._second_start = 0
        self._second_pages: dict[Page, None] = {}
        self._second_queue: OrderedDict[Page, int] = OrderedDict()  # first boundary since the last reset

    def close_tile(self, page: Page) -> None:
        """Put a boundary of the page at this step, and restore R1."""
        page.boundary = step = self.step
        page.tile_sum = 0.0
        if page.flagged:
            page.flagged = False
            page.star = step
            self._changed[page] = None
        if not (page.queued and page.unhit_from):
            page.queued = page.queued or step
            page.unhit_from = page.unhit_from or step
            self._boundaries.append((step, page))
        if page in self._second_pages:
            self._second_queue.setdefault(page, step)
        if page.ledger is not None:
            page.ledger.close_tile(step)
        self.right.reset(page)
        self.right.settle()

    def enforce(self, page: Page, start: int) -> None:
        """Restore D1 for a request for `page` that began at `start` and ends at this step."""
        if start > self._first_start:
            self._first_net(page, start)
        elif start >= self._all_unhit_from and start > self._second_start and page not in self._unhit:
            # The window contains that of the first net's last member. So its D(p) are no shorter, and
            # only the page that was excluded then can be one too many.
            self._second_net(start)

    def tracked(self, prune_queue: bool) -> list[Collection[Page]]:
        """The pages that still differ from one never seen, in groups that may overlap.

        While penalties are taken there are no net times, and the queue of boundaries only grows. With
        `prune_queue`, pages that no cover knows leave it: their star from the right-extension solver
        lies in D(p) until their next boundary.
        """
        right, first = self.right.tracked(), self.first.tracked()
        if prune_queue:
            for _, page in self._boundaries:
                if page not in right and page not in first:
                    page.queued = page.unhit_from = 0
            self._boundaries = deque(
                (step, page) for step, page in self._boundaries if step in (page.queued, page.unhit_from)
            )
        return [right, first, self.second.tracked(), [page for _, page in self._boundaries]]

    def _first_net(self, excluded: Page, start: int) -> None:
        self._first_start = start
        boundaries, unhit, first = self._boundaries, self._unhit, self.first
        while boundaries and boundaries[0][0] <= start:
            step, page = boundaries.popleft()
            if page.queued == step:
                page.queued = 0
                first.reset(page)
            if page.unhit_from == step:
                unhit[page] = None
        first.settle(excluded)
        self._all_unhit_from = next(reversed(unhit)).unhit_from if len(unhit) == self._k else inf

    def _second_net(self, start: int) -> None:
        self._second_start = start
        pages, queue, second = self._second_pages, self._second_queue, self.second
        for page in reversed(self._unhit):  # The newcomers are at the end.
            if page in pages:
                break
            pages[page] = None
            second.reset(page)
        while queue and next(iter(queue.values())) <= start:
            second.reset(queue.popitem(False)[0])
        second.settle()

    def _buy(self, page: Page) -> None:
        page.star = self.step
        page.flagged = True
        self._changed[page] = None
        if page.backlog is not None:
            page.backlog.starred()

    def _buy_right(self, page: Page) -> None:
        if page.cached:
            self._cache.evict(page)
        self._buy(page)

    def _buy_first(self, page: Page) -> None:
        page.unhit_from = 0
        if page in self._unhit:
            del self._unhit[page]
            if page in self._second_pages:
                del self._second_pages[page]
                self._second_queue.pop(page, None)
                self.second.remove(page)
        self._buy(page)
