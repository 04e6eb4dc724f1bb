"""The cost at other capacities, from small simulated caches that are given the sample.

A small cache on a sample is off by more than it is off from its neighbours. So one more is run at the real
capacity, and the others count only by how they differ from it: the real cost is the starting point.

Requests queue here until there is time for them. While the queue is too long, traffic goes unsampled, in
stretches, and is taken to be like that which was last simulated.
"""

from collections import OrderedDict, deque
from dataclasses import dataclass
from math import exp, inf

from ..stream.engine.controller import Controller
from ..stream.model import Capacity, Command, Request, TooLargeError
from ..stream.pipeline.settings import Settings
from ..stream.pipeline.slots import Ticket
from .estimates import OTHER_CAPACITIES, Estimates
from .sample import Fields, fields_of, scaled

LONGEST_QUEUE = 16_384
_SIZE_PATIENCE = 30.0  # How long the queue waits for a load to show a size, in seconds.
_MEMORY_LOADS, _MEMORY_REQUESTS = 512, 8192  # The recent past is so many sampled ones, whichever is less.


@dataclass(slots=True)
class Period:
    """A moment's traffic: its sample, and what the real cache took and paid."""

    tickets: deque[Ticket]
    end: float
    requests: int
    cost: float


class _Shadow:
    """One simulated cache."""

    def __init__(self, settings: Settings, capacity: Capacity) -> None:
        # `guarded` follows `fast` on all but hostile traffic, and `fast` alone takes a fraction of the time.
        policy = "fast" if settings.policy == "guarded" else settings.policy
        self.controller = Controller(
            capacity, policy=policy, seed=settings.seed, rounding=settings.rounding, max_windows=LONGEST_QUEUE
        )
        self._ttl = settings.ttl
        self._expiries: OrderedDict[str, float] = OrderedDict()
        self._relayed = self._reported = 0.0

    def submit(self, fields: Fields) -> None:
        request, expiries = (
            Request(**{**fields, "time": max(fields["time"], self.controller.now)}),
            self._expiries,
        )
        while expiries and next(iter(expiries.values())) <= request.time:
            self.controller.forget(expiries.popitem(last=False)[0])
        try:
            self._note(self.controller.submit(request))
        except TooLargeError:
            self._relayed += min(request.weight, inf if request.penalty is None else request.penalty)

    def cost_until(self, now: float) -> float:
        """What it has paid since it was last asked."""
        self._note(self.controller.advance(now))
        before, self._reported = self._reported, self.controller.summary.total_cost + self._relayed
        return self._reported - before

    def _note(self, commands: list[Command]) -> None:
        if self._ttl is not None:
            for command in commands:
                if command.op == "load":
                    self._expiries[command.key] = command.time + self._ttl
                elif command.op == "evict":
                    self._expiries.pop(command.key, None)


class WhatIf:
    def __init__(self, settings: Settings, budget: Capacity, one_in: int, estimates: Estimates) -> None:
        self._one_in, self._shown = one_in, estimates.what_if
        self._by_size = settings.weight_by == "size"
        self._needs_sizes = self._by_size or budget.in_bytes
        self._shadows = {times: _Shadow(settings, scaled(budget, times / one_in)) for times in self._shown}
        self._totals = dict(self._shown)
        self._queue: deque[Period] = deque()
        self.queued = 0
        self._skipping = False
        # Fading sums: each estimate's excess over the real cost, the middle shadow's cost, the real figures.
        self._excess = dict.fromkeys(self._shadows, 0.0)
        self._paid = self._cost = self._requests = self._age = 0.0

    def add(self, period: Period) -> None:
        self._skipping = self.queued >= (1 if self._skipping else LONGEST_QUEUE)
        if not self._skipping:
            self._queue.append(period)
            self.queued += len(period.tickets)
            return
        share = period.requests / max(self._requests, 1)
        for times, excess in self._excess.items():
            self._count(times, max(0.0, period.cost + share * excess))

    def step(self, now: float) -> bool:
        """Do a little of the work. False if there is none to do yet."""
        if not self._queue:
            return False
        if not (tickets := self._queue[0].tickets):
            self._close(self._queue.popleft())
            return True
        ticket = tickets[0]
        if (
            self._needs_sizes
            and ticket.op is None
            and ticket.size == 1
            and now < ticket.time + _SIZE_PATIENCE
        ):
            return False
        tickets.popleft()
        self.queued -= 1
        if ticket.op != "error":
            fields = fields_of(ticket, self._one_in, by_size=self._by_size)
            for shadow in self._shadows.values():
                shadow.submit(fields)
        return True

    def _close(self, period: Period) -> None:
        paid = {times: shadow.cost_until(period.end) for times, shadow in self._shadows.items()}
        smallest = self._shadows[min(OTHER_CAPACITIES)].controller.summary
        age = (smallest.loads + smallest.dropped) / _MEMORY_LOADS + smallest.requests / _MEMORY_REQUESTS
        kept, self._age = exp(self._age - age), age
        self._cost = kept * self._cost + period.cost
        self._requests = kept * self._requests + period.requests
        self._paid = kept * self._paid + paid[1]
        # More room cannot save more than is really paid, nor what is paid for invalidations and pins.
        saving_scale = min(self._one_in, self._cost / self._paid) if self._paid else 0.0
        for times in self._shadows:
            excess = (paid[times] - paid[1]) * (self._one_in if times < 1 else saving_scale)
            self._excess[times] = kept * self._excess[times] + excess
            self._count(times, period.cost + excess)

    def _count(self, times: float, cost: float) -> None:
        """What is shown is a counter, so after a fall it stands still until that is made up."""
        self._totals[times] += cost
        self._shown[times] = max(self._shown[times], self._totals[times])
