"""ConvertOnline: from stars to a cache, for windows that may overlap and nest.

When a request ends unserved and the cache is full, the lightest page goes. If the wanted page is much
heavier it takes the place. Otherwise the step is a *batch*: pages whose stars can pay for it are evicted
too, and waiting requests of about that weight are served, each by a load and an eviction.

A waiting page stands for its request that is due first. That request is *hit* if it contains a star,
*promised* if not but the page is flagged, and else *unhit*. A cached page is *paid* if it has a star at or
after the latest start of its ended requests.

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

from bisect import insort
from collections import OrderedDict
from collections.abc import Iterator
from heapq import heapify, heappop, heappush
from math import ceil, ldexp
from typing import Final, Literal

from ..model import Request
from .page import Page, Window

# The moves of policies/protocol.py, which lies above this package.
Move = tuple[Literal[0], str] | tuple[Literal[1], str] | tuple[Literal[2], Request]
LOAD: Final = 0
EVICT: Final = 1
DROP: Final = 2


class _Shelf:
    """The cached and the waiting pages of one weight class."""

    __slots__ = ("cached", "paid", "promised", "rank", "unhit", "unpaid", "weight")

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.weight = ldexp(1.0, rank)
        self.cached: OrderedDict[Page, None] = OrderedDict()  # least recently requested first
        self.paid: OrderedDict[Page, None] = OrderedDict()
        self.unpaid: list[tuple[int, Page]] = []  # a heap of (-star, page), with stale entries
        self.promised: list[Window] = []  # a heap, with stale entries
        self.unhit: dict[Page, None] = {}


class _Shelves(dict[int, _Shelf]):
    """By rank, made on demand."""

    def __init__(self) -> None:
        self.in_order: list[_Shelf] = []  # lightest first

    def __missing__(self, rank: int) -> _Shelf:
        shelf = self[rank] = _Shelf(rank)
        insort(self.in_order, shelf, key=lambda shelf: shelf.rank)
        return shelf


class Conversion:
    def __init__(self, k: int, moves: list[Move]) -> None:
        self.cost = 0.0  # true weights loaded, and the delay of the requests served
        self.last_batch = 0  # the last step at which hit and promised requests were served
        self._moves = moves
        self._room = k
        self._shelves = _Shelves()
        self._hit: dict[Page, None] = {}

    def cached(self) -> Iterator[Page]:
        """The cached pages, least valuable first."""
        for shelf in self._shelves.in_order:
            yield from shelf.cached

    def touch(self, page: Page) -> None:
        """A cached page is requested."""
        self._shelves[page.rank].cached.move_to_end(page)

    def wait(self, page: Page, window: Window | None) -> None:
        """Let `window` stand for a page that is not cached; None if no request does any more."""
        shelf = self._shelves[page.rank]
        if page.first is not None:
            self._hit.pop(page, None)
            shelf.unhit.pop(page, None)
        page.first = window
        if window is None:
            return
        if page.star >= window[2]:
            self._hit[page] = None
        elif page.flagged:
            if shelf.promised:
                self._next_promised(shelf)  # Clears out the windows that have ended.
            heappush(shelf.promised, window)
        else:
            shelf.unhit[page] = None

    def starred(self, page: Page) -> None:
        """The page has a new star."""
        if page.backlog is not None:
            page.backlog.starred()
        if page.cached:
            self._shelves[page.rank].paid[page] = None
        elif page.first is not None:
            self._hit[page] = None
            self._shelves[page.rank].unhit.pop(page, None)

    def ended(self, page: Page, start: int) -> None:
        """A request that began at `start`, later than any that has ended before it, ends."""
        if page.cached and page.ended <= page.star < start:
            shelf = self._shelves[page.rank]
            del shelf.paid[page]
            self._file_unpaid(shelf, page)
        page.ended = start

    def miss(self, page: Page, start: int, step: int, now: float) -> None:
        """Serve the page's first request, which began at `start` and ends unserved at this step."""
        if not self._room:
            for shelf in self._shelves.in_order:
                if shelf.cached:
                    break
            lightest = next(iter(shelf.cached))
            self.evict(lightest)
            if page.rank <= shelf.rank + 1:
                self._batch(page, start, step, now, lightest)
                return
        self._load(page, now)
        self._shelve(page)

    def evict(self, page: Page) -> None:
        self.unshelve(page)
        self._moves.append((EVICT, page.key))

    def unshelve(self, page: Page) -> None:
        """Take a page out of the cache, without a move."""
        shelf = self._shelves[page.rank]
        del shelf.cached[page]
        if page.star >= page.ended:
            del shelf.paid[page]
        page.cached = False
        self._room += 1

    def move_to_class(self, page: Page, rank: int) -> None:
        if page.cached:
            self.unshelve(page)
            page.rank = rank
            self._shelve(page)
        else:
            window = page.first
            self.wait(page, None)
            page.rank = rank
            self.wait(page, window)

    def tidy(self) -> None:
        """Forget the weight classes that are out of use."""
        shelves = self._shelves
        for shelf in shelves.in_order:
            if not (shelf.cached or shelf.unhit or self._next_promised(shelf)):
                del shelves[shelf.rank]
        shelves.in_order = [shelf for shelf in shelves.in_order if shelf.rank in shelves]

    def _shelve(self, page: Page) -> None:
        shelf = self._shelves[page.rank]
        shelf.cached[page] = None
        page.cached = True
        self._room -= 1
        if page.star >= page.ended:
            shelf.paid[page] = None
        else:
            self._file_unpaid(shelf, page)

    def _file_unpaid(self, shelf: _Shelf, page: Page) -> None:
        if len(shelf.unpaid) > 2 * len(shelf.cached) + 8:
            shelf.unpaid = [(-other.star, other) for other in shelf.cached if other.star < other.ended]
            heapify(shelf.unpaid)
        heappush(shelf.unpaid, (-page.star, page))

    def _load(self, page: Page, now: float) -> None:
        self._moves.append((LOAD, page.key))
        self.cost += page.price
        self.wait(page, None)
        if page.backlog is not None:
            self.cost += page.backlog.served(now)

    def _serve(self, page: Page, now: float) -> None:
        self._load(page, now)
        self._moves.append((EVICT, page.key))

    def _batch(self, page: Page, start: int, step: int, now: float, lightest: Page) -> None:
        gone = [lightest]
        if page.star >= start:
            self.last_batch = step
            for other in list(self._hit):
                self._serve(other, now)
            payer = lightest if lightest.star >= min(lightest.ended, start) else self._payer(start)
            if payer is not lightest:
                self.evict(payer)
                gone.append(payer)
            self._serve_promised(payer.rank, now)
        for shelf in self._shelves.in_order:
            if shelf.unhit:
                self._serve_unhit(gone, now)
                break
        if page.first is not None:
            raise RuntimeError("the conversion left the ending request unserved")

    def _payer(self, start: int) -> Page:
        """The lightest cached page that is paid, or has a star at or after `start`."""
        for shelf in self._shelves.in_order:
            if shelf.paid:
                return next(iter(shelf.paid))
            unpaid = shelf.unpaid
            while unpaid and -unpaid[0][0] >= start:
                page = heappop(unpaid)[1]
                if page in shelf.cached:
                    return page
        raise RuntimeError("no cached page has a star in its double extension")

    def _next_promised(self, shelf: _Shelf) -> Window | None:
        promised = shelf.promised
        while promised:
            window = promised[0]
            page = window[3]
            if page.first is window and page.star < window[2] and page.rank == shelf.rank:
                return window
            heappop(promised)
        return None

    def _serve_promised(self, rank: int, now: float) -> None:
        """Serve promised pages of up to twice the weight, in order of deadline, for four times the weight."""
        budget = ldexp(4.0, rank)
        shelves = [shelf for shelf in self._shelves.in_order if shelf.rank <= rank + 1]
        while True:
            earliest = None
            for shelf in shelves:
                window = self._next_promised(shelf)
                if window is not None and (earliest is None or window < earliest):
                    earliest, weight = window, shelf.weight
            if earliest is None or weight > budget:
                return
            budget -= weight
            self._serve(earliest[3], now)

    def _serve_unhit(self, gone: list[Page], now: float) -> None:
        """Evict the shortest run of paid pages, lightest first, that pays for the unhit ones up to twice
        the weight of its last, at two for one. Serve those. Paid pages that are `gone` already count."""
        shelves = self._shelves.in_order
        wanted = offered = 0.0
        reached = 0
        for at, shelf in enumerate(shelves):
            early = 0
            for page in gone:
                early += page.rank == shelf.rank and page.star >= page.ended
            if not (early or shelf.paid):
                continue
            while reached < len(shelves) and shelves[reached].rank <= shelf.rank + 1:
                wanted += len(shelves[reached].unhit) * shelves[reached].weight
                reached += 1
            # The margin keeps rounding error from turning an exact match into a shortfall.
            lacking = (wanted / 2 - offered) / shelf.weight - 1e-6
            if lacking <= early + len(shelf.paid):
                if not wanted:
                    return
                for lighter in shelves[:at]:
                    while lighter.paid:
                        self.evict(next(iter(lighter.paid)))
                for _ in range(max(1, ceil(lacking)) - early):
                    self.evict(next(iter(shelf.paid)))
                for lighter in shelves[:reached]:
                    for page in list(lighter.unhit):
                        self._serve(page, now)
                return
            offered += (early + len(shelf.paid)) * shelf.weight
        raise RuntimeError("more pages are unhit than paid")
