"""The conversion's view of the cached and the waiting pages, by weight class.

A waiting page stands for its request that is due first. That request is *hit* if it contains a star,
*promised* if not but the page is flagged, and else *unhit*. A cached page is *paid* if it has a star at or
after the latest start of its ended requests.

Invariant: either no page is `filed`, or each is filed as its fields say or is in `_unfiled`. Whoever alters
the star, flag, class, `cached`, `first` or `ended` of a filed page calls `changed`.

Cost: O(1) to note a change. Pages are filed, at O(log) each, only when the conversion asks a question, and
on ordinary traffic it seldom has to.

Departure from the paper: none. It leaves ties open; here the page left alone longest goes first.
"""

import math
from bisect import insort
from collections import OrderedDict
from heapq import heapify, heappop, heappush
from operator import attrgetter

from ..core.links import Part
from .page import Page, Window


class Shelf(Part):
    """One weight class."""

    __slots__ = ("cached", "paid", "promised", "rank", "unhit", "unpaid", "weight")

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.weight = math.ldexp(1.0, rank)
        self.cached: OrderedDict[Page, None] = OrderedDict()
        self.paid: OrderedDict[Page, None] = OrderedDict()
        self.unpaid: list[tuple[int, str, Page]] = []  # a heap of (-star, key, page), with stale entries
        self.promised: list[Window] = []  # a heap, with stale entries
        self.unhit: OrderedDict[Page, None] = OrderedDict()

    def starred_since(self, start: int) -> Page | None:
        """A cached page that is not paid, but has a star at or after `start`."""
        unpaid = self.unpaid
        while unpaid and -unpaid[0][0] >= start:
            if unpaid[0][2] in self.cached:
                return unpaid[0][2]
            heappop(unpaid)
        return None

    def next_promised(self) -> Window | None:
        promised = self.promised
        while promised and not self._is_promised(promised[0]):
            heappop(promised)
        return promised[0] if promised else None

    def add_promised(self, window: Window, pages: int) -> None:
        """No more than `pages` of the entries are up to date."""
        if len(self.promised) > 2 * pages + 8:
            self.promised = sorted(
                {old.turn: old for old in self.promised if self._is_promised(old)}.values()
            )
        window.shelved = True
        heappush(self.promised, window)

    def add_cached(self, page: Page) -> None:
        self.cached[page] = None
        if page.star >= page.ended:
            self.paid[page] = None
        elif len(self.unpaid) <= 2 * len(self.cached) + 8:
            heappush(self.unpaid, (-page.star, page.record.key, page))
        else:
            self.unpaid = [(-old.star, old.record.key, old) for old in self.cached if old not in self.paid]
            heapify(self.unpaid)

    def _is_promised(self, window: Window) -> bool:
        page = window.page
        return page.first is window and page.star < window.start and page.rank == self.rank


class Shelves(Part):
    def __init__(self, pages: list[Page]) -> None:
        """`pages` is the chain's own list, which it keeps up to date."""
        self._pages = pages
        self._unfiled: list[Page] = []
        self._in_use = False  # whether any page is filed
        self.last_batch = 0
        """The last step at which hit and promised requests were served."""
        self._in_order: list[Shelf] = []
        self._by_rank: dict[int, Shelf] = {}
        self._shelf_of: dict[Page, Shelf] = {}
        self._hit: OrderedDict[Page, None] = OrderedDict()

    def added(self, page: Page) -> None:
        if self._in_use:
            self._unfiled.append(page)

    def changed(self, page: Page) -> None:
        if page.filed:
            page.filed = False
            self._unfiled.append(page)

    def start_over(self) -> None:
        """Forget the pages that have been deleted, and the classes that have gone out of use."""
        if self._in_use:
            self._in_use = False
            for page in self._pages:
                page.filed = False
            self._unfiled.clear()
            self._in_order, self._by_rank, self._shelf_of, self._hit = [], {}, {}, OrderedDict()

    def in_order(self) -> list[Shelf]:
        """The shelves, lightest first. They show later changes only after the next call."""
        if not self._in_use:
            self._in_use = True
            self._unfiled += self._pages
        if self._unfiled:
            self._unfiled.sort(key=attrgetter("ended"))
            for page in self._unfiled:
                self._file(page)
            self._unfiled.clear()
        return self._in_order

    def lightest(self) -> Page | None:
        """Of the cached pages."""
        for shelf in self.in_order():
            if shelf.cached:
                return next(iter(shelf.cached))
        return None

    def hit(self) -> list[Page]:
        self.in_order()
        return list(self._hit)

    def _file(self, page: Page) -> None:
        page.filed = True
        shelf = self._shelf_of.pop(page, None)
        if shelf is not None:
            for pages in (shelf.cached, shelf.paid, shelf.unhit, self._hit):
                if page in pages:
                    del pages[page]
        if page.cached:
            self._place(page).add_cached(page)
        elif page.first is not None:
            shelf = self._place(page)
            if page.star >= page.first.start:
                self._hit[page] = None
            elif page.flagged:
                shelf.add_promised(page.first, len(self._shelf_of))
            else:
                shelf.unhit[page] = None

    def _place(self, page: Page) -> Shelf:
        shelf = self._by_rank.get(page.rank)
        if shelf is None:
            shelf = self._by_rank[page.rank] = Shelf(page.rank)
            insort(self._in_order, shelf, key=attrgetter("rank"))
        self._shelf_of[page] = shelf
        return shelf
