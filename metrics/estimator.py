"""Keeps the sample of a live pipeline, and gives the two estimates a bounded share of the processor."""

import logging
import time
from collections import deque
from collections.abc import Sequence
from math import inf

import anyio

from ..stream.model import Capacity
from ..stream.pipeline.settings import Settings
from ..stream.pipeline.slots import Ticket
from ..stream.pipeline.stats import Stats
from .estimates import Estimates
from .optimum import RECENT_REQUESTS, Bound, Question
from .sample import choose, one_in_for
from .what_if import LONGEST_QUEUE, Period, WhatIf

logger = logging.getLogger("duecache")

_PERIOD = 0.1
_SLICE = 0.002  # The longest that the event loop is kept, but for one request's work.
_WHAT_IF_SHARE, _BOUND_SHARE = 0.03, 0.02  # of a core
_QUIET_AFTER, _QUIET_SPEED = 1.0, 10  # With no request for so long, those shares are so many times larger.
_LEAST_BOUND = 0.5  # The seconds that a bound is taken to need at least.
_DRIFT = 3  # A sample that has become this many times too dense or sparse is begun again.


class Estimator:
    """A pipeline's observer. `stats` are its live counters, and `budget` the room that its policy has."""

    def __init__(
        self, settings: Settings, budget: Capacity, stats: Stats, *, what_if: bool, bound: Bound | None
    ) -> None:
        self.estimates = Estimates(what_if_one_in=int(what_if), optimum_one_in=int(bound is not None))
        self._settings, self._budget, self._stats, self._bound = settings, budget, stats, bound
        self._one_in = 1
        self._sized = False
        self._what_if: WhatIf | None = None
        self._fresh: deque[Ticket] = deque(maxlen=LONGEST_QUEUE)
        self._recent: deque[Ticket] = deque(maxlen=RECENT_REQUESTS)
        self._requests, self._cost = 0, 0.0
        self._quiet_from = -inf
        self._epoch = time.time() - time.monotonic()  # The pipeline's clock is made in the same way.
        self._fit_sample()

    def arrive(self, tickets: Sequence[Ticket]) -> None:
        self._fresh += choose(tickets, self._one_in)

    def measure(self, key: str, size: int) -> None:
        """Sizes are read from the answered tickets instead."""

    def end_period(self, now: float) -> None:
        self._fit_sample()
        if not self._sized:
            return
        summary, fresh = self._stats.summary, self._fresh
        period = Period(fresh, now, summary.requests - self._requests, summary.total_cost - self._cost)
        self._fresh = deque(maxlen=LONGEST_QUEUE)
        self._requests, self._cost = summary.requests, summary.total_cost
        if period.requests:
            self._quiet_from = now + _QUIET_AFTER
        if self._bound is not None:
            self._recent += fresh
        if self._what_if is not None:
            self._what_if.add(period)

    def step(self, now: float) -> bool:
        return self._what_if is not None and self._what_if.step(now)

    def question(self) -> Question | None:
        by_size = self._settings.weight_by == "size"
        return Question.about(self._recent, self._stats.capacity, self._one_in, by_size=by_size)

    async def run(self) -> None:
        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._simulate)
                if self._bound is not None:
                    tasks.start_soon(self._find_ratios, self._bound)
                while True:
                    await anyio.sleep(_PERIOD)
                    self.end_period(self._now())
        except Exception:  # No figure is worth the cache.
            logger.exception("the estimates have stopped, and the cache carries on")
            self.estimates.optimum_ratio = self.estimates.what_if_one_in = self.estimates.optimum_one_in = 0

    def _fit_sample(self) -> None:
        """A capacity in bytes has room for an unknown number of objects until it holds some."""
        stats, objects = self._stats, float(self._budget.limit)
        if self._budget.in_bytes:
            if not stats.resident_objects:
                return
            objects *= stats.resident_objects / max(stats.resident_bytes, 1)
        elif self._sized:
            return
        one_in = one_in_for(objects)
        if self._sized and 1 / _DRIFT < one_in / self._one_in < _DRIFT:
            return
        chosen = choose(list(self._fresh), one_in) if self._one_in == 1 else []
        self._fresh = deque(chosen, LONGEST_QUEUE)
        self._recent.clear()
        self._one_in, self._sized = one_in, True
        if self.estimates.what_if_one_in:
            self.estimates.what_if_one_in = one_in
            self._what_if = WhatIf(self._settings, self._budget, one_in, self.estimates)
        if self._bound is not None:
            self.estimates.optimum_one_in = one_in

    def _now(self) -> float:
        return self._epoch + time.monotonic()

    async def _rest(self, work: float, share: float) -> None:
        """Wait until so many seconds of work have become that share of the time.

        Work is timed by the clock, so on a crowded machine the estimates give way as the cache must.
        """
        began = self._now()
        while True:
            now = self._now()
            quiet = now >= self._quiet_from and self._stats.summary.requests == self._requests
            left = began + work / (share * (_QUIET_SPEED if quiet else 1)) - work - now
            await anyio.sleep(min(max(left, 0), _QUIET_AFTER))
            if left <= _QUIET_AFTER:
                return

    async def _simulate(self) -> None:
        while True:
            began, more = self._now(), True
            while more and (now := self._now()) < began + _SLICE:
                more = self.step(now)
            await self._rest(self._now() - began, _WHAT_IF_SHARE)
            if not more:
                await anyio.sleep(_PERIOD)

    async def _find_ratios(self, bound: Bound) -> None:
        summary, answered, work = self._stats.summary, 0, _LEAST_BOUND
        while True:
            await self._rest(work, _BOUND_SHARE)
            work = _LEAST_BOUND
            if answered == summary.served + summary.dropped:
                continue
            answered = summary.served + summary.dropped
            await anyio.sleep(_PERIOD)  # Until the latest requests are among the recent ones.
            if (question := self.question()) is None:
                continue
            began = self._now()
            try:
                ratio = question.ratio(await bound(question.requests, question.capacity))
            except OSError as error:
                logger.warning("the lower bound could not be worked out: %s", error)
                ratio = 0.0
            self.estimates.optimum_ratio, work = ratio, max(work, self._now() - began)
