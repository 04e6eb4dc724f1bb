"""The `paper` policy for a capacity in bytes: a plan that takes the chain, which counts objects, as advice.

The chain runs with k = the capacity over the mean size of the keys loaded lately, and starts afresh when
that has drifted by a factor of two. A key is loaded when the chain loads it and a request waits for it.
Room is made among the keys that the chain has let go, and only then among those it holds.

Invariants: the held keys fit the bytes after every move. Every key that the chain holds is held. Every
waiting request is open in the chain, also after a restart. `cost` is what this plan pays, not the chain.

Cost: O(log) a load, on top of the chain. A restart hands the waiting requests to the new chain, so it is
put off until as many requests have arrived since the last one.

Departure from the paper: it has no sizes, and no bound is claimed for them.
"""

from collections.abc import Callable, Iterable
from heapq import heapify, heappop, heappush
from math import inf
from random import Random
from typing import Final

from ..model import Request
from .protocol import DROP, EVICT, LOAD, Move, Policy

_SHORTEST_MEMORY: Final = 1024  # loads that the mean size looks back on, at the least


class _Lottery:
    """Keys to evict, drawn with chances in proportion to bytes over weight.

    When k is off, which it may be by a factor of two, any fixed order of eviction has a loop that defeats
    it. Each key has an exponential alarm, and the first to ring is drawn. Such alarms have no memory, so all
    may be set anew at any time.
    """

    def __init__(self, random: Random) -> None:
        self.tickets: dict[str, tuple[float, str, float]] = {}  # alarm, key, weight per byte
        self._heap: list[tuple[float, str, float]] = []  # with stale tickets
        self._now = 0.0
        self._random = random

    def add(self, key: str, value: float) -> None:
        if len(self._heap) > 2 * len(self.tickets) + 8 or 0 < value < self._now * 1e-9:
            self._now = 0.0
            self.tickets = {other: self._ticket(other, old[2]) for other, old in self.tickets.items()}
            self._heap = list(self.tickets.values())
            heapify(self._heap)
        self.tickets[key] = ticket = self._ticket(key, value)
        heappush(self._heap, ticket)

    def draw(self) -> str:
        while True:
            ticket = heappop(self._heap)
            if self.tickets.get(ticket[1]) is ticket:
                self._now = ticket[0]
                return self.tickets.pop(ticket[1])[1]

    def _ticket(self, key: str, value: float) -> tuple[float, str, float]:
        return self._now + value * self._random.expovariate(1.0), key, value


class BytePlan:
    def __init__(self, limit: int, seed: int, new_chain: Callable[[int], Policy]) -> None:
        self.moves: list[Move] = []
        self.due = inf
        self.cost = 0.0
        self._limit = self._free = limit
        self._now = -inf
        self._sizes: dict[str, int] = {}  # of the held keys, each of which is in one of the lotteries
        random = Random(f"bytes {seed}")
        self._advised, self._spare = _Lottery(random), _Lottery(random)
        self._waiting: dict[str, dict[Request, None]] = {}
        self._latest: dict[str, Request] = {}  # for each key in _waiting

        self._new_chain = new_chain
        self._k = 1
        self._chain = new_chain(1)
        self._past_reports: dict[str, float] = {}
        self._seen_keys = self._seen_bytes = 0.0
        self._until_restart = 0

    def arrive(self, request: Request) -> bool:
        key = request.key
        self._now = max(self._now, request.time)
        self._until_restart -= 1
        held = key in self._sizes
        if not held:
            if key not in self._waiting:
                self._observe(1, request.size)
            self._waiting.setdefault(key, {})[request] = None
            self._latest[key] = request
        self._chain.arrive(request)
        self.due = self._chain.due
        return held

    def step(self) -> None:
        chain = self._chain
        if self._now < chain.due < inf:
            self._now = chain.due
        chain.step()
        self.due = chain.due
        if not chain.moves:
            return
        squeezed: list[str] = []
        for move in chain.moves:
            if move[0] == LOAD:
                if move[1] in self._waiting:
                    squeezed += self._load(self._latest[move[1]])
                else:
                    self._transfer(move[1], self._spare, self._advised)
                    squeezed.append(move[1])
            elif move[0] == EVICT:
                self._transfer(move[1], self._advised, self._spare)
            else:
                self._drop(move[1])
        chain.moves.clear()
        # The chain is told only now, because it was some moves ahead.
        for key in squeezed:
            if key not in self._sizes:
                chain.forget(key)

    def windows(self) -> int:
        return self._chain.windows()

    def held(self) -> Iterable[str]:
        return self._sizes.keys()

    def shed(self) -> str | None:
        if not self._sizes:
            return None
        key = self._evict()
        self._chain.forget(key)
        return key

    def forget(self, key: str) -> None:
        if key in self._sizes:
            self._free += self._sizes.pop(key)
            self._advised.tickets.pop(key, None)
            self._spare.tickets.pop(key, None)
            self._chain.forget(key)

    def resize(self, key: str, size: int, weight: float) -> None:
        if key not in self._sizes:
            return
        growth = size - self._sizes[key]
        self._sizes[key] = size
        self._free -= growth
        (self._spare if key in self._spare.tickets else self._advised).add(key, weight / size)
        self._chain.resize(key, size, weight)
        if size > self._limit:
            self.forget(key)
            self.moves.append((EVICT, key))
            return
        while self._free < 0:
            self.shed()
        self._observe(0, growth)

    def report(self) -> dict[str, float]:
        return {
            name: figure + self._past_reports.get(name, 0.0) for name, figure in self._chain.report().items()
        }

    def _load(self, latest: Request) -> list[str]:
        """Load a key that is waited for, and return those evicted for it."""
        key, evicted = latest.key, []
        while self._free < latest.size:
            evicted.append(self._evict())
        self._free -= latest.size
        self._sizes[key] = latest.size
        self._advised.add(key, latest.weight / latest.size)
        self.moves.append((LOAD, key))
        self.cost += latest.weight
        del self._latest[key]
        for request in self._waiting.pop(key):
            self._charge_delay(request)
        return evicted

    def _evict(self) -> str:
        key = (self._spare if self._spare.tickets else self._advised).draw()
        self._free += self._sizes.pop(key)
        self.moves.append((EVICT, key))
        return key

    def _drop(self, request: Request) -> None:
        waiters = self._waiting.get(request.key, {})
        if request in waiters:
            del waiters[request]
            if not waiters:
                del self._waiting[request.key], self._latest[request.key]
            self.moves.append((DROP, request))
            self.cost += request.penalty or 0.0
            self._charge_delay(request)

    def _charge_delay(self, request: Request) -> None:
        if request.delay is not None:
            self.cost += request.delay.cost(min(self._now, request.deadline) - request.time)

    @staticmethod
    def _transfer(key: str, source: _Lottery, target: _Lottery) -> None:
        ticket = source.tickets.pop(key, None)
        if ticket is not None:
            target.add(key, ticket[2])

    def _observe(self, keys: int, size: int) -> None:
        """Add to the running mean of sizes, and restart the chain if it has drifted."""
        self._seen_keys += keys
        self._seen_bytes = max(self._seen_bytes + size, self._seen_keys)
        if self._seen_keys > 4 * len(self._sizes) + _SHORTEST_MEMORY:
            self._seen_keys /= 2
            self._seen_bytes /= 2
        k = max(1, int(self._limit * self._seen_keys / self._seen_bytes))
        if self._until_restart <= 0 and not self._k < 2 * k < 4 * self._k:
            self._restart(k)

    def _restart(self, k: int) -> None:
        self._past_reports = self.report()
        self._k, self._chain = k, self._new_chain(k)
        for key in list(self._advised.tickets):
            self._transfer(key, self._advised, self._spare)
        waiting = [request for waiters in self._waiting.values() for request in waiters]
        for request in sorted(waiting, key=lambda request: request.time):
            self._chain.arrive(request)
        self._until_restart = len(waiting)
        self.due = self._chain.due
