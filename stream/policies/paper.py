"""The `paper` policy: the online chain of "Caching with Time Windows and Delays", as a plan.

Each `step` ends one window: it may close a tile, then the solvers place stars, then the conversion serves
the request if it still waits. docs/algorithm.md describes the whole.

Invariant: the solvers see every window to its end, served or not, and nothing that happens to the cache
reaches them. So their input does not depend on their coins, and `shed` and `forget` cannot upset them.

Cost: amortised O(classes + log) a window. Memory is in proportion to k and the open windows: whenever the
table of pages has grown by half, those that equal a page never seen are deleted.

Departures from the paper: it assumes one deadline at each time. Here windows end one to a step, the later
arrival first among equals, and a window starts at the first step after its arrival. It also keeps every
page's unfinished sum of penalties; here the sums of forgotten pages share a table of bounded size.
"""

from collections.abc import Iterable
from heapq import heappop, heappush
from math import inf, ldexp
from typing import Final

from ..model import Capacity, Request, UsageError, shown
from ..paper.backlog import Backlog, Claim
from ..paper.balanced import MAX_CAPACITY, Balanced
from ..paper.convert import Conversion
from ..paper.cover import Cover
from ..paper.delay import ladder
from ..paper.page import Page, Window, rank_of
from ..paper.penalty_lp import PenaltyLP
from ..paper.quota import Quota
from ..paper.stars import Stars
from .paper_bytes import BytePlan
from .protocol import DROP, Move, Policy

_ROUNDINGS: Final[dict[str, type[Cover]]] = {"quota": Quota, "balanced": Balanced}
_SWEEP_MARGIN: Final = 64
# A ladder's first level, in weights. A tile closes only above its weight: at 0.5 it would take one more rung.
_FIRST_DELAY: Final = 0.501


def paper_policy(capacity: Capacity, seed: int, rounding: str) -> Policy:
    """The chain itself for a number of objects; for bytes, a plan that takes the chain as advice."""
    if not capacity.in_bytes:
        return Paper(capacity.limit, seed, rounding)
    most = MAX_CAPACITY if _rounding(rounding) is Balanced else capacity.limit
    return BytePlan(capacity.limit, seed, lambda k: Paper(min(k, most), seed, rounding))


def _rounding(name: str) -> type[Cover]:
    if name not in _ROUNDINGS:
        raise UsageError(f"unknown rounding {shown(name)}: choose from {', '.join(_ROUNDINGS)}")
    return _ROUNDINGS[name]


class Paper:
    """A plan for `k` objects of any size."""

    def __init__(self, k: int, seed: int = 0, rounding: str = "quota") -> None:
        if _rounding(rounding) is Balanced and k > MAX_CAPACITY:
            raise UsageError(
                f"the balanced rounding keeps a copy of the cache for every object in it, and takes at most "
                f"{MAX_CAPACITY} objects, not {k}: use the quota rounding"
            )
        self.moves: list[Move] = []
        self.due = inf
        self.cost = 0.0
        self._k = k
        self._now = -inf
        self._order = 0  # minus the number of windows so far
        self._open: list[Window] = []  # a heap
        self._pages: dict[str, Page] = {}
        self._sweep_at = _SWEEP_MARGIN
        self._cache = Conversion(k, self.moves)
        self._shelves = self._cache.shelves
        self._stars = Stars(k, seed, _rounding(rounding), self._cache)

        self._tile_sums: dict[str, float] = {}  # of forgotten pages
        self._heaviest = 0.0
        self._rungs = 0  # open windows that are not the last of their request

    def arrive(self, request: Request) -> bool:
        page = self._pages.get(request.key)
        if page is None:
            page = self._new_page(request)
        elif request.weight != page.price:
            self._reprice(page, request.weight)
        if request.penalty is None and request.delay is None and page.backlog is None:
            self._order = order = self._order - 1
            deadline = request.deadline
            window = (deadline, order, self._stars.step + 1, page, None)
            heappush(self._open, window)
            if deadline < self.due:
                self.due = deadline
            if not page.cached and (page.first is None or window < page.first):
                page.first = window
                if page.filed:
                    self._shelves.changed(page)
        else:
            self._arrive_with_backlog(page, request)
        return page.cached

    def step(self) -> None:
        windows, stars = self._open, self._stars
        if not windows:
            return
        window = heappop(windows)
        self.due = windows[0][0] if windows else inf
        deadline, _, start, page, _ = window
        if self._now < deadline < inf:
            self._now = deadline
        stars.step += 1
        if page.backlog is not None:
            self._step_with_backlog(window, page.backlog)
            return
        if start > page.boundary:
            stars.close_tile(page)
        if start > stars.last_entry:
            stars.enforce(page, start)
        if start > page.ended:
            page.ended = start
            if page.filed:
                self._shelves.changed(page)
        if page.first is window:
            self._cache.miss(page, start, stars.step, self._now)
            self.cost = self._cache.cost

    def windows(self) -> int:
        return len(self._open) - self._rungs

    def held(self) -> Iterable[str]:
        return [key for key, page in self._pages.items() if page.cached]

    def shed(self) -> str | None:
        page = self._shelves.lightest()
        if page is None:
            return None
        self._cache.evict(page)
        return page.key

    def forget(self, key: str) -> None:
        page = self._pages.get(key)
        if page is not None and page.cached:
            self._cache.evict(page)
            self.moves.pop()  # The caller knows.

    def resize(self, key: str, size: int, weight: float) -> None:
        page = self._pages.get(key)
        if page is not None and page.cached:
            self._reprice(page, weight)

    def report(self) -> dict[str, float]:
        covers = self._stars.covers()
        return {
            "fractional_cost": sum(cover.fractional_cost() for cover in covers),
            "rounded_cost": sum(cover.cost for cover in covers),
        }

    # Penalties and delay.

    def _arrive_with_backlog(self, page: Page, request: Request) -> None:
        if self._stars.lp is None:
            self._stars.lp = PenaltyLP(self._stars.right, self._open)
        backlog = page.backlog = page.backlog or Backlog(page, self._cache)
        self._now = max(self._now, request.time)
        claims: list[tuple[float, Claim | None]]
        if request.delay is None:
            claims = [
                (request.deadline, None if request.penalty is None else Claim(request.penalty, request))
            ]
        else:
            # The solvers see no delay below the first level, so requests that come together share it.
            fresh = backlog.fresh_delays
            while fresh and fresh[0] < request.time:
                heappop(fresh)
            first = ldexp(_FIRST_DELAY, page.rank) / (len(fresh) + 1)
            *rungs, (deadline, penalty) = ladder(request, request.delay, first, page.price + self._heaviest)
            claims = [(end, Claim(amount, None)) for end, amount in rungs]
            claims.append((deadline, Claim(penalty, request)))
            if rungs:
                heappush(fresh, rungs[0][0])
            self._rungs += len(rungs)
        for deadline, claim in claims:
            self._order -= 1
            window = (deadline, self._order, self._stars.step + 1, page, claim)
            heappush(self._open, window)
            backlog.add(window)
        self.due = self._open[0][0]

    def _step_with_backlog(self, window: Window, backlog: Backlog) -> None:
        _, _, start, page, claim = window
        stars, cache = self._stars, self._cache
        penalty = inf if claim is None else claim.penalty
        if start > page.boundary:
            page.tile_sum += penalty
            if page.tile_sum > ldexp(1.0, page.rank):
                stars.close_tile(page)
                backlog.tile_closed()
        penalised = (
            penalty < inf and stars.lp is not None and stars.lp.refuses(page, start, stars.step, penalty)
        )
        if not penalised:
            stars.enforce(page, start)
            penalised = page.flagged and page.star < start  # It lies inside a bought tile.
        if not penalised and start > page.ended:
            page.ended = start
            self._shelves.changed(page)
        if backlog.waits(window):
            if claim is None or penalty == inf or not (penalised or claim.doubted_at == cache.last_batch):
                cache.miss(page, start, stars.step, self._now)
            elif claim.request is not None:
                self.moves.append((DROP, claim.request))
                cache.cost += claim.request.penalty or 0.0
        cache.cost += backlog.end(window, self._now)
        self.cost = cache.cost
        if claim is not None and claim.request is None:
            self._rungs -= 1
        if not backlog.claims:
            page.backlog = None

    # The table of pages.

    def _new_page(self, request: Request) -> Page:
        if len(self._pages) >= self._sweep_at:
            self._sweep()
        page = self._pages[request.key] = Page(request.key, request.weight)
        self._shelves.unfiled.append(page)
        if request.weight > self._heaviest:
            self._heaviest = request.weight
        if self._tile_sums:
            page.tile_sum = self._tile_sums.pop(request.key, 0.0)
        return page

    def _reprice(self, page: Page, weight: float) -> None:
        """The covers follow at the page's next tile."""
        page.price = weight
        self._heaviest = max(self._heaviest, weight)
        page.rank = rank_of(weight)
        self._shelves.changed(page)

    def _sweep(self) -> None:
        needed = {window[3] for window in self._open}
        needed.update(self._stars.nets.queued(), *(cover.tracked() for cover in self._stars.covers()))
        pages, sums = self._pages, self._tile_sums
        self._pages = {key: page for key, page in pages.items() if page in needed or page.cached}
        sums.update(
            (key, page.tile_sum) for key, page in pages.items() if page.tile_sum and key not in self._pages
        )
        # Misra and Gries: take the same amount off every sum. Far more pages lose it than any cache could
        # hold, so most of what is lost is penalties that every schedule pays or loads a page to avoid.
        most = 4 * self._k + 1024
        if len(sums) > 2 * most:
            cut = sorted(sums.values())[-most]
            self._tile_sums = {key: amount - cut for key, amount in sums.items() if amount > cut}
        self._shelves.start_over(self._pages.values())
        self._sweep_at = len(self._pages) + (len(self._pages) + len(self._open)) // 2 + _SWEEP_MARGIN
