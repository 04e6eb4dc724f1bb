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

from collections import OrderedDict
from collections.abc import Callable, Iterable
from math import inf
from random import Random

from .cover import Cover
from .page import Page


class Nets:
    def __init__(self, k: int, seed: int, rounding: type[Cover], buy: Callable[[Page], None]) -> None:
        # Each cover's input depends on the coins of the one before it, so each has its own.
        self.first = rounding(k - 1, k, Random(f"first {seed}"), self._buy_first)
        self.second = rounding(k - 1, k, Random(f"second {seed}"), buy)
        self.second_pages: set[Page] = set()
        self._k = k
        self._buy = buy

        self._first_start = 0
        self._boundaries: OrderedDict[int, Page] = OrderedDict()  # those after _first_start that matter
        self._unhit: OrderedDict[Page, None] = OrderedDict()  # by the first net, in order of `unhit_from`
        self._all_unhit_from: float = inf  # from this start on, k pages are unhit

        self._second_start = 0
        self._second_queue: OrderedDict[Page, int] = OrderedDict()  # first boundary since the last reset

    def note_boundary(self, page: Page, step: int) -> None:
        if not (page.queued and page.unhit_from):
            page.queued = page.queued or step
            page.unhit_from = page.unhit_from or step
            self._boundaries[step] = page
        if page in self.second_pages:
            self._second_queue.setdefault(page, step)

    def note_star(self, page: Page) -> None:
        """The page has a star from elsewhere, which lies in D(p) until its next boundary."""
        if page.queued and not (self._first_start and self.first.knows(page)):
            del self._boundaries[page.queued]
            if page.unhit_from > page.queued:
                del self._boundaries[page.unhit_from]
            page.queued = page.unhit_from = 0

    def enforce(self, page: Page, start: int) -> None:
        """A request for `page` that began at `start` ends at this step."""
        if start > self._first_start:
            self._first_net(page, start)
        elif start >= self._all_unhit_from and start > self._second_start and page not in self._unhit:
            self._second_net(start)

    def queued(self) -> Iterable[Page]:
        """The pages with a boundary that the first net has yet to reach."""
        return self._boundaries.values()

    def _first_net(self, excluded: Page, start: int) -> None:
        self._first_start = start
        boundaries, unhit = self._boundaries, self._unhit
        while boundaries and next(iter(boundaries)) <= start:
            step, page = boundaries.popitem(last=False)
            if page.queued == step:
                page.queued = 0
                self.first.reset(page)
            if page.unhit_from == step:
                unhit[page] = None
        self.first.settle(excluded)
        self._all_unhit_from = next(reversed(unhit)).unhit_from if len(unhit) == self._k else inf

    def _second_net(self, start: int) -> None:
        self._second_start = start
        for page in reversed(self._unhit):  # The newcomers are at the end.
            if page in self.second_pages:
                break
            self.second_pages.add(page)
            self.second.reset(page)
        queue = self._second_queue
        while queue and next(iter(queue.values())) <= start:
            self.second.reset(queue.popitem(last=False)[0])
        self.second.settle()

    def _buy_first(self, page: Page) -> None:
        if page.unhit_from != page.queued:
            self._boundaries.pop(page.unhit_from, None)
        page.unhit_from = 0
        self._unhit.pop(page, None)
        if page in self.second_pages:
            self.second_pages.remove(page)
            self._second_queue.pop(page, None)
            self.second.remove(page)
        self._buy(page)
