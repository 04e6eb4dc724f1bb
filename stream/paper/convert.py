"""ConvertOnline: from stars to a cache, for windows that may overlap and nest.

When a request ends unserved and the cache is full, the lightest page goes. If the wanted page is much
heavier it takes the place. Otherwise the step is a *batch*: pages whose stars can pay for it are evicted
too, and waiting requests of about that weight are served, each by a load and an eviction. shelves.py says
what *hit*, *promised*, *unhit* and *paid* mean.

Invariants: at most k pages are cached, even in the middle of a batch. In a full cache, D1 leaves some page
that is paid or has a star in the ending window, and R1 leaves at least as many paid pages as unhit ones.
Neither depends on which pages are cached, so any page may be evicted at any time.

Cost: O(classes + log) for each load or eviction, and at most one load for each request.

Departures from the paper:
- A page also leaves when the right-extension solver buys its tile. That star pays for it, so the bound
  stands. Without this, heavy pages that nobody asks for any more crowd out the light ones.
- The lightest page still counts as cached for the rest of its step; as printed, no page may qualify.
- Unhit requests are paid for by paid pages only, and by as few as will do. As printed one old star can pay
  for any number of evictions, and the ratio grows with k. If they would serve nobody, none is evicted.
- Only the start of a page's non-dominating request matters, which is one number.
"""

import math
from itertools import islice

from ..core.links import Part
from ..core.plan import Moves
from .backlog import Backlog
from .page import Page, Window
from .shelves import Shelves


class Conversion(Part):
    def __init__(self, k: int, moves: Moves, pages: list[Page]) -> None:
        self.shelves = Shelves(pages)
        self._moves = moves
        self._paid = 0.0  # in this step
        self._room = k

    def miss(self, page: Page, start: int, step: int, now: float) -> float:
        """Serve the page's first request, which began at `start` and ends unserved at this step.

        Returns what that has cost, at true weights and with delay.
        """
        self._paid = 0.0
        if not self._room:
            lightest = self.shelves.lightest()
            if lightest is None:
                raise RuntimeError("the cache is full of nothing")
            self.evict(lightest)
            if page.rank <= lightest.rank + 1:
                self._batch(page, start, step, now, lightest)
                return self._paid
        self._load(page, now)
        return self._paid

    def evict(self, page: Page) -> None:
        self._moves.add("evict", page.record)
        self.forget(page)

    def forget(self, page: Page) -> None:
        """Stop caching the page, without a move."""
        self._room += 1
        page.cached = False
        self.shelves.changed(page)

    def _load(self, page: Page, now: float) -> None:
        self._room -= 1
        self._moves.add("load", page.record)
        self._paid += page.price
        page.cached = True
        page.first = None
        self.shelves.changed(page)
        backlog: Backlog | None = page.backlog
        if backlog is not None:
            self._paid += backlog.served(now)

    def _serve(self, page: Page, now: float) -> None:
        """Load the page into the place that the batch has freed, and evict it again."""
        self._load(page, now)
        self.evict(page)

    def _batch(self, page: Page, start: int, step: int, now: float, lightest: Page) -> None:
        shelves, gone = self.shelves, [lightest]
        if page.star >= start:
            shelves.last_batch = step
            for other in shelves.hit():
                self._serve(other, now)
            if lightest.star < min(lightest.ended, start):
                gone.append(self._payer(start))
                self.evict(gone[-1])
            self._serve_promised(gone[-1].rank, now)
        for shelf in shelves.in_order():
            if shelf.unhit:
                self._serve_unhit(gone, now)
                break
        if page.first is not None:
            raise RuntimeError("the conversion left the ending request unserved")

    def _payer(self, start: int) -> Page:
        """The lightest cached page that is paid, or has a star at or after `start`."""
        for shelf in self.shelves.in_order():
            page = next(iter(shelf.paid)) if shelf.paid else shelf.starred_since(start)
            if page is not None:
                return page
        raise RuntimeError("no cached page has a star in its double extension")

    def _serve_promised(self, rank: int, now: float) -> None:
        """Serve promised pages of up to twice the weight, in order of deadline, for four times the weight."""
        budget = math.ldexp(4.0, rank)
        shelves = self.shelves.in_order()
        while True:
            first: Window | None = None
            for shelf in shelves:
                window = shelf.next_promised() if shelf.rank <= rank + 1 else None
                if window is not None and (first is None or window.precedes(first)):
                    first = window
            if first is None:
                return
            budget -= math.ldexp(1.0, first.page.rank)
            if budget < 0:
                return
            self._serve(first.page, now)

    def _serve_unhit(self, gone: list[Page], now: float) -> None:
        """Find the shortest run of paid pages, lightest first, that pays for the unhit ones it reaches.

        It reaches up to twice the weight of its last page, and pays for twice its own weight. The run is
        evicted, and those are served. Paid pages that are `gone` in this step come first in their class.
        """
        shelves = self.shelves.in_order()
        wanted = offered = 0.0
        reached = 0
        for at, shelf in enumerate(shelves):
            early = len([page for page in gone if page.rank == shelf.rank and page.star >= page.ended])
            if not (early or shelf.paid):
                continue
            while reached < len(shelves) and shelves[reached].rank <= shelf.rank + 1:
                wanted += len(shelves[reached].unhit) * shelves[reached].weight
                reached += 1
            if not wanted:
                return
            # The margin keeps rounding error from turning an exact match into a shortfall.
            lacking = (wanted / 2 - offered) / shelf.weight - 1e-6
            if lacking <= early + len(shelf.paid):
                run = [page for lighter in shelves[:at] for page in lighter.paid]
                run += islice(shelf.paid, max(0, math.ceil(max(1.0, lacking)) - early))
                for page in run:
                    self.evict(page)
                for lighter in shelves[:reached]:
                    for page in lighter.unhit:
                        self._serve(page, now)
                return
            offered += (early + len(shelf.paid)) * shelf.weight
        raise RuntimeError("more pages are unhit than paid")
