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
from collections import OrderedDict, deque
from random import Random

from ..core.links import Part
from .cover import Cover
from .page import FIRST_NET, SECOND_NET, Page


class Nets(Part):
    def __init__(self, k: int, seed: int, rounding: type[Cover], pages: list[Page]) -> None:
        """`pages` is the chain's own list, which it keeps up to date."""
        # Each cover's input depends on the coins of the one before it, so each has its own.
        self.first = rounding(FIRST_NET, k - 1, k, Random(f"first {seed}"))
        self.second = rounding(SECOND_NET, k - 1, k, Random(f"second {seed}"))
        self._k = k

        self._first_start = 0
        # Ordinary traffic seldom gets as far as the nets, so boundaries are put in order only when it does.
        self._pages = pages
        self._noted: list[Page] | None = None  # Until it does, they are to be found among all pages.
        self._boundaries: deque[tuple[int, Page]] = deque()  # void unless the page still names the step
        self._lined_up = self._most_boundaries = 0
        self._unhit: OrderedDict[Page, int] = OrderedDict()  # by the first net, each since some boundary
        self._all_unhit_from = math.inf  # from this start on, k pages are unhit

        self._second_start = 0
        self._second_pages: set[Page] = set()
        self._second_queue: OrderedDict[Page, int] = OrderedDict()  # first boundary since the last reset

    def note_boundary(self, page: Page, step: int) -> None:
        page.queued = page.queued or step
        page.unhit_from = page.unhit_from or step
        if not page.noted:
            page.noted = True
            if self._noted is not None:
                self._noted.append(page)
        if self._second_pages and page in self._second_pages:
            self._second_queue.setdefault(page, step)

    def note_star(self, page: Page) -> None:
        """The page has a star from elsewhere, which lies in D(p) until its next boundary."""
        if page.queued and not (page.first_net is not None and page.first_net.matters()):
            page.queued = page.unhit_from = 0

    def start_over(self) -> None:
        """Forget the pages that have been deleted."""
        self._noted = None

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
            page.queued != 0
            or page.unhit_from != 0
            or (page.first_net is not None and page.first_net.matters())
            or (page.second_net is not None and page.second_net.matters())
        )

    def _first_net(self, excluded: Page, start: int) -> list[Page]:
        self._first_start = start
        self._line_up()
        while self._boundaries and self._boundaries[0][0] <= start:
            step, page = self._boundaries.popleft()
            if page.queued == step:
                page.queued = 0
                self.first.reset(page)
            if page.unhit_from == step:
                self._unhit[page] = step
        bought = self.first.settle(excluded)
        for page in bought:
            page.unhit_from = 0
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

    def _line_up(self) -> None:
        """Put the boundaries noted since the last time behind the others, and now and then drop the void."""
        noted = [page for page in self._pages if page.noted] if self._noted is None else self._noted
        steps = {page.queued: page for page in noted} | {page.unhit_from: page for page in noted}
        fresh = sorted([(step, page) for step, page in steps.items() if step > self._lined_up])
        for page in noted:
            page.noted = False
        self._noted = []
        if fresh:
            self._lined_up = fresh[-1][0]
            self._boundaries += fresh
        if len(self._boundaries) > self._most_boundaries:
            valid = [
                (step, page) for step, page in self._boundaries if step in (page.queued, page.unhit_from)
            ]
            self._boundaries = deque(valid)
            self._most_boundaries = 2 * len(valid) + 16
