"""The double-extension solver: two nets, each a tiled interval cover. stars.py defines the terms.

A *net* is a run of steps whose ending windows start later and later, so that no two nest. At a step of the
first net, every page with a boundary between its last reset and the window's start is reset, and the cover
is settled with the ending request's page excluded. Any other window contains that of the net's last step,
so its D(p) are no shorter, and only the page excluded then can be one too many. The steps at which it is
make up the second net, which buys one of those k pages.

Invariant: after `enforce`, at most k - 1 pages other than the ending request's have no star in D(p).

Cost: amortised O(1) a boundary, plus the covers' own.

Departures from the paper:
- The extension procedure never adds a star and is left out, so a net is one number: its latest start.
- A tile closes only at a step of the net, and needs no star at its far end.
- The second net sees only the k pages that the first leaves unhit. The first does not take up a page that
  the right-extension solver has meanwhile given a star.
- The nets run a fractional solver of their own, so hard deadlines need no linear program.
"""

import math
from collections import OrderedDict
from random import Random

from ..core.links import Part, Ring
from .cover import Cover
from .page import FIRST_NET, SECOND_NET, Boundary, Page


class Nets(Part):
    def __init__(self, k: int, seed: int, rounding: type[Cover]) -> None:
        # Each cover's input depends on the coins of the one before it, so each has its own.
        self.first = rounding(FIRST_NET, k - 1, k, Random(f"first {seed}"))
        self.second = rounding(SECOND_NET, k - 1, k, Random(f"second {seed}"))
        self._k = k

        self._first_start = 0
        self._boundaries = Ring()  # those after _first_start that matter
        self._unhit: OrderedDict[Page, int] = OrderedDict()  # by the first net, each since some boundary
        self._all_unhit_from = math.inf  # from this start on, k pages are unhit

        self._second_start = 0
        self._second_pages: set[Page] = set()
        self._second_queue: OrderedDict[Page, int] = OrderedDict()  # first boundary since the last reset

    def note_boundary(self, page: Page, step: int) -> None:
        if page.queued is None or page.unhit_from is None:
            boundary = Boundary.__new__(Boundary)
            boundary.page, boundary.step = page, step
            self._boundaries.append(boundary)
            if page.queued is None:
                page.queued = boundary
            if page.unhit_from is None:
                page.unhit_from = boundary
        if self._second_pages and page in self._second_pages:
            self._second_queue.setdefault(page, step)

    def note_star(self, page: Page) -> None:
        """The page has a star from elsewhere, which lies in D(p) until its next boundary."""
        if page.queued is not None and not (page.first_net is not None and page.first_net.matters()):
            page.queued.unlink()
            page.queued = None
            self._note_hit(page)

    def enforce(self, page: Page, start: int) -> list[Page]:
        """A request for `page` that began at `start` ends at this step. Returns the pages that get a star."""
        if start > self._first_start:
            return self._first_net(page, start)
        if start >= self._all_unhit_from and start > self._second_start and page not in self._unhit:
            return self._second_net(start)
        return []

    def needs(self, page: Page) -> bool:
        """Whether the page differs from one never seen."""
        return (
            page.queued is not None
            or page.unhit_from is not None
            or (page.first_net is not None and page.first_net.matters())
            or (page.second_net is not None and page.second_net.matters())
        )

    def _first_net(self, excluded: Page, start: int) -> list[Page]:
        self._first_start = start
        while (boundary := self._boundaries.oldest()) is not None and boundary.step <= start:
            boundary.unlink()
            page = boundary.page
            if page.queued is boundary:
                page.queued = None
                self.first.reset(page)
            if page.unhit_from is boundary:
                self._unhit[page] = boundary.step
        bought = self.first.settle(excluded)
        for page in bought:
            self._note_hit(page)
            self._unhit.pop(page, None)
            if page in self._second_pages:
                self._second_pages.remove(page)
                self._second_queue.pop(page, None)
                self.second.remove(page)
        self._all_unhit_from = (
            next(reversed(self._unhit.values())) if len(self._unhit) == self._k else math.inf
        )
        return bought

    def _second_net(self, start: int) -> list[Page]:
        self._second_start = start
        for page in reversed(self._unhit):  # The newcomers are at the end.
            if page in self._second_pages:
                break
            self._second_pages.add(page)
            self.second.reset(page)
        queue = self._second_queue
        while queue and next(iter(queue.values())) <= start:
            self.second.reset(queue.popitem(last=False)[0])
        return self.second.settle(None)

    def _note_hit(self, page: Page) -> None:
        if page.unhit_from is not None and page.unhit_from is not page.queued:
            page.unhit_from.unlink()
        page.unhit_from = None
