"""The `paper` policy: the online chain of "Caching with Time Windows and Delays", as a plan.

Each `step` ends one window: it may close a tile, then the solvers place stars, then the conversion serves
the request if it still waits. docs/algorithm.md describes the whole.

Invariant: the solvers see every window to its end, served or not, and nothing that happens to the cache
reaches them. So their input does not depend on their coins, and `shed` and `forget` cannot upset them.
The upper rungs of a delay's ladder are the exception (paper/delay.py).

Cost: amortised O(classes + log) a window. Memory is in proportion to k and the open windows: whenever the
list of pages has grown by half, those that equal a page never seen are deleted.

Departures from the paper: it assumes one deadline at each time. Here windows end one to a step, the later
arrival first among equals, and a window starts at the first step after its arrival. It also keeps every
page's unfinished sum of penalties; here the sums of forgotten pages share a table of bounded size.
"""

import math
from heapq import heappop, heappush
from typing import Final

from ..core import collector
from ..core.agenda import Agenda
from ..core.plan import Plan
from ..core.table import Record, Table
from ..model import Request, UsageError, shown
from ..paper.backlog import Backlog
from ..paper.balanced import MAX_CAPACITY, Balanced
from ..paper.convert import Conversion
from ..paper.cover import Cover
from ..paper.delay import Ladder
from ..paper.page import Claim, Page, Window, new_page, rank_of
from ..paper.penalty_lp import PenaltyLP
from ..paper.quota import Quota
from ..paper.stars import Stars

_ROUNDINGS: Final[dict[str, type[Cover]]] = {"quota": Quota, "balanced": Balanced}
_SWEEP_MARGIN: Final = 64
# A ladder's first level, in weights. A tile closes only above its weight: at 0.5 it would take one more rung.
_FIRST_DELAY: Final = 0.501


def most_pages(rounding: str) -> float:
    """The largest k that a rounding can serve."""
    if rounding not in _ROUNDINGS:
        raise UsageError(f"unknown rounding {shown(rounding)}: choose from {', '.join(_ROUNDINGS)}")
    return MAX_CAPACITY if _ROUNDINGS[rounding] is Balanced else math.inf


class Paper(Plan):
    """A plan for `k` objects of any size."""

    def __init__(self, k: int, seed: int = 0, rounding: str = "quota", table: Table | None = None) -> None:
        if k > most_pages(rounding):
            raise UsageError(
                f"the balanced rounding keeps a copy of the cache for every object in it, and takes at most "
                f"{MAX_CAPACITY} objects, not {k}: use the quota rounding"
            )
        super().__init__(table)
        self._k = k
        self._now = -math.inf
        self._opened = 0  # windows so far
        self._open = Agenda(Window)
        self._pages: list[Page] = []
        self._sweep_at = _SWEEP_MARGIN
        self._cache = Conversion(k, self.moves, self._pages)
        self._shelves = self._cache.shelves
        self._stars = Stars(k, seed, _ROUNDINGS[rounding], self._cache, self._pages)

        self._tile_sums: dict[str, float] = {}  # of forgotten pages
        self._heaviest = 0.0
        self._rungs = 0  # open windows that are not the last of their request

    def take(self, record: Record, request: Request) -> bool:
        page: Page | None = record.page
        weight = float(request.weight)
        if page is None:
            page = self._new_page(record, weight)
        elif weight != page.price:
            self._reprice(page, weight)
        if request.penalty is None and request.delay is None and page.backlog is None:
            window = self._open_window(page, self._stars.step + 1, request.deadline, None)
            if not page.cached and (page.first is None or window.precedes(page.first)):
                page.first = window
                self._shelves.changed(page)
        else:
            self._take_with_backlog(page, request)
        return page.cached

    def step(self) -> None:
        if not self._open.count:
            return
        if self._now < self.due < math.inf:
            self._now = self.due
        window = self._open.pop()
        self.due = self._open.due
        stars, page = self._stars, window.page
        stars.step += 1
        page.windows -= 1
        if page.backlog is not None:
            self._step_with_backlog(window, page.backlog)
            return
        if window.start > page.boundary:
            stars.close_tile(page)
        stars.enforce(page, window.start)
        self._note_end(window)
        if page.first is window:
            self.cost += self._cache.miss(page, window.start, stars.step, self._now)
        if not window.shelved:
            self._open.recycle(window)

    def windows(self) -> int:
        return self._open.count - self._rungs

    def held(self) -> list[Record]:
        return [page.record for page in self._pages if page.cached]

    def shed(self) -> Record | None:
        page = self._shelves.lightest()
        if page is None:
            return None
        self._cache.evict(page)
        return page.record

    def forget(self, key: str) -> None:
        page = self._cached(key)
        if page is not None:
            self._cache.forget(page)

    def resize(self, key: str, size: int, weight: float) -> None:
        page = self._cached(key)
        if page is not None:
            self._reprice(page, weight)

    def report(self) -> dict[str, float]:
        covers = self._stars.covers()
        return {
            "fractional_cost": sum([cover.fractional_cost() for cover in covers]),
            "rounded_cost": sum([cover.cost for cover in covers]),
        }

    def dissolve(self) -> None:
        """Take the pages out of the records, to make way for another chain. This one is of no more use."""
        for page in self._pages:
            self._delete(page)

    def _open_window(self, page: Page, start: int, deadline: float, claim: Claim | None) -> Window:
        self._opened += 1
        window: Window = self._open.blank()
        window.time = deadline
        window.turn = -self._opened
        window.start = start
        window.page = page
        window.claim = claim
        window.shelved = False
        page.windows += 1
        self._open.push(window)
        self.due = self._open.due
        return window

    def _note_end(self, window: Window) -> None:
        page = window.page
        if window.start > page.ended:
            page.ended = window.start
            self._shelves.changed(page)

    # Penalties and delay.

    def _take_with_backlog(self, page: Page, request: Request) -> None:
        if self._stars.lp is None:
            self._stars.lp = PenaltyLP(self._stars.right, self._open)
        backlog = page.backlog
        if backlog is None:
            backlog = page.backlog = Backlog(page, self._shelves)
        self._now = max(self._now, request.time)
        start = self._stars.step + 1
        if request.delay is None:
            claim = None if request.penalty is None else Claim(float(request.penalty), request, None)
            backlog.add(self._open_window(page, start, request.deadline, claim))
            return

        # The solvers see no delay below the first level, so requests that come together share it.
        fresh = backlog.fresh_delays
        while fresh and fresh[0] < request.time:
            heappop(fresh)
        first = math.ldexp(_FIRST_DELAY, page.rank) / (len(fresh) + 1)
        ladder = Ladder(request, request.delay, first, page.price + self._heaviest)
        penalty = ladder.climb()
        if not ladder.finished:
            heappush(fresh, ladder.deadline)
        while not ladder.finished and ladder.charged <= math.ldexp(1.0, page.rank):
            backlog.add(self._open_window(page, start, ladder.deadline, Claim(penalty, None, None)))
            self._rungs += 1
            penalty = ladder.climb()
        backlog.add(self._open_window(page, start, ladder.deadline, Claim(penalty, request, ladder)))

    def _step_with_backlog(self, window: Window, backlog: Backlog) -> None:
        stars, page, start, claim = self._stars, window.page, window.start, window.claim
        penalty = math.inf if claim is None else claim.penalty
        if start > page.boundary:
            page.tile_sum += penalty
            if page.tile_sum > math.ldexp(1.0, page.rank):
                stars.close_tile(page)
                backlog.tile_closed()
        penalised = (
            penalty < math.inf and stars.lp is not None and stars.lp.refuses(page, start, stars.step, penalty)
        )
        if not penalised:
            stars.enforce(page, start)
            penalised = page.flagged and page.star < start  # It lies inside a bought tile.
        if not penalised:
            self._note_end(window)
        if backlog.waits(window):
            if claim is not None and penalty < math.inf and (penalised or backlog.passed_over(claim)):
                self._refuse(window, claim, backlog)
            else:
                self.cost += self._cache.miss(page, start, stars.step, self._now)
        backlog.end(window)
        if claim is not None and claim.request is None:
            self._rungs -= 1
        if not backlog.claims:
            page.backlog = None

    def _refuse(self, window: Window, claim: Claim, backlog: Backlog) -> None:
        """A window ends unserved. If it is its request's last, that is dropped or goes up a rung."""
        request, ladder = claim.request, claim.ladder
        if ladder is not None and not ladder.finished:
            above = Claim(ladder.climb(), request, ladder)
            backlog.add(self._open_window(window.page, window.start, ladder.deadline, above))
        elif request is not None:
            self.moves.drop(window.page.record, request)
            self.cost += float(request.penalty or 0) + request._delay_cost(self._now)

    # The list of pages.

    def _cached(self, key: str) -> Page | None:
        record = self.table.find(key)
        page = None if record is None else record.page
        return page if page is not None and page.cached else None

    def _new_page(self, record: Record, weight: float) -> Page:
        if len(self._pages) >= self._sweep_at:
            self._sweep()
        record.page = page = new_page(record, weight)
        self.table.hide(page)
        self._pages.append(page)
        self._shelves.added(page)
        if weight > self._heaviest:
            self._heaviest = weight
        if self._tile_sums:
            page.tile_sum = self._tile_sums.pop(record.key, 0.0)
        return page

    def _reprice(self, page: Page, weight: float) -> None:
        """The covers follow at the page's next tile."""
        page.price = weight
        self._heaviest = max(self._heaviest, weight)
        page.rank = rank_of(weight)
        self._shelves.changed(page)

    def _delete(self, page: Page) -> None:
        page.dissolve()
        collector.show(page)
        page.record.page = None
        self.table.release(page.record)

    def _sweep(self) -> None:
        pages, needed, sums = self._pages, 0, self._tile_sums
        for page in pages:
            if page.cached or page.windows or self._stars.needs(page):
                pages[needed] = page
                needed += 1
            else:
                if page.tile_sum:
                    sums[page.record.key] = page.tile_sum
                self._delete(page)
        del pages[needed:]
        # Misra and Gries: take the same amount off every sum. Far more pages lose it than any cache could
        # hold, so most of what is lost is penalties that every schedule pays or loads a page to avoid.
        most = 4 * self._k + 1024
        if len(sums) > 2 * most:
            cut = sorted(sums.values())[-most]
            self._tile_sums = {key: amount - cut for key, amount in sums.items() if amount > cut}
        self._shelves.start_over()
        self._stars.nets.start_over()
        self._sweep_at = needed + (needed + self._open.count) // 2 + _SWEEP_MARGIN
