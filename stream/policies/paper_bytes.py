"""The `paper` policy for a capacity in bytes: a plan that takes the chain, which counts objects, as advice.

The chain runs with k = the capacity over the mean size of the keys loaded lately, and starts afresh when
that has drifted by a factor of two. A key is loaded when the chain loads it and a request waits for it.
Room is made among the keys that the chain has let go, and only then among those it holds. The chain cannot
see that a large key pushes out many small ones, so other large keys that wait are passed through its room.

Invariants: the held keys fit the bytes after every move. Every key that the chain holds is held. Every
waiting request is open in the chain, also after a restart. `cost` is what this plan pays, not the chain.

Cost: O(log) a load, on top of the chain. A restart hands the waiting requests to the new chain, so it is
put off until as many requests have arrived since the last one.

Departure from the paper: it has no sizes, and no bound is claimed for them.
"""

from __future__ import annotations

import math
from operator import attrgetter
from random import Random
from typing import Final

from ..core.heaps import Heap, Item
from ..core.links import Part, Ring
from ..core.plan import Plan
from ..core.table import Record, Table
from ..model import Capacity, Request
from .paper import Paper, most_pages

_SHORTEST_MEMORY: Final = 1024  # loads that the mean size looks back on, at the least
_FLUSH: Final = 3.0  # A load is a flush if it pushes out this many keys, and so many times its own weight.


def paper_policy(capacity: Capacity, seed: int, rounding: str, table: Table | None = None) -> Plan:
    """The chain itself for a number of objects; for bytes, a plan that takes the chain as advice."""
    return (BytePlan if capacity.in_bytes else Paper)(capacity.limit, seed, rounding, table)


class Parcel(Item):
    """A key that is held, and so in a lottery, or else waited for, and perhaps in the ring for its size."""

    __slots__ = ("lottery", "record", "size", "waiters", "weight")

    def __init__(self, record: Record) -> None:
        self.record = record
        self.size = 0
        self.weight = 0.0
        self.lottery: Lottery | None = None
        self.waiters: dict[Request, None] | None = None
        self.older = self.younger = None
        self.turn = 0


class Lottery(Part):
    """Keys to evict, drawn with chances in proportion to bytes over weight.

    When k is off, which it may be by a factor of two, any fixed order of eviction has a loop that defeats
    it. Each key has an exponential alarm, and the first to ring is drawn. Such alarms have no memory, so all
    may be set anew at any time.
    """

    def __init__(self, random: Random) -> None:
        self.heap = Heap()
        self._now = 0.0
        self._random = random

    def add(self, parcel: Parcel) -> None:
        if parcel.lottery is not None:
            parcel.lottery.heap.remove(parcel)
        if 0 < parcel.weight / parcel.size < self._now * 1e-9:  # Its alarm would be lost in rounding.
            self._now = 0.0
            others = self.heap.items
            self.heap = Heap()
            for other in others:
                self._set_alarm(other)
        parcel.lottery = self
        self._set_alarm(parcel)

    def draw(self) -> Parcel:
        parcel: Parcel = self.heap.items[0]
        self._now = parcel.priority
        return parcel

    def _set_alarm(self, parcel: Parcel) -> None:
        chance = 1.0 - self._random.random()
        parcel.priority = self._now - parcel.weight / parcel.size * math.log(chance)
        self.heap.push(parcel)


class BytePlan(Plan):
    def __init__(self, limit: int, seed: int, rounding: str, table: Table | None = None) -> None:
        super().__init__(table)
        self._limit = self._free = limit
        self._now = -math.inf
        random = Random(f"bytes {seed}")
        self._advised, self._spare = Lottery(random), Lottery(random)
        self._by_size = [Ring() for _ in range(65)]  # waiting keys that are worth a load, by octave
        self._squeezed: list[Record] = []  # keys that the chain may hold, though this plan does not

        self._seed, self._rounding = seed, rounding
        self._k = 1.0
        self._chain = Paper(1, seed, rounding, self.table)
        self._past_reports: dict[str, float] = {}
        self._seen_keys = self._seen_bytes = 0.0
        self._until_restart = 0

    def take(self, record: Record, request: Request) -> bool:
        self._now = max(self._now, request.time)
        self._until_restart -= 1
        parcel: Parcel | None = record.wrapping
        if parcel is None:
            parcel = record.wrapping = Parcel(record)
            self._observe(1, request.size)
        if parcel.lottery is None:
            self._wait(parcel, request)
        self._chain.take(record, request)
        self.due = self._chain.due
        return parcel.lottery is not None

    def step(self) -> None:
        chain = self._chain
        if self._now < chain.due < math.inf:
            self._now = chain.due
        chain.step()
        self.due = chain.due
        if not chain.moves.count:
            return
        for at in range(chain.moves.count):
            move = chain.moves.made[at]
            parcel = move.record.wrapping
            if parcel is None:
                if move.op == "load":
                    self._squeezed.append(move.record)
            elif move.op == "drop":
                self._drop(parcel, move.request)
            elif parcel.lottery is not None:
                (self._advised if move.op == "load" else self._spare).add(parcel)
            elif move.op == "load":
                self._load(parcel)
        chain.moves.clear()
        self._tell_chain()  # Only now, because it was some moves ahead.

    def windows(self) -> int:
        return self._chain.windows()

    def held(self) -> list[Record]:
        return [parcel.record for parcel in self._spare.heap.items + self._advised.heap.items]

    def shed(self) -> Record | None:
        if not self._count():
            return None
        record = self._evict(self._draw()).record
        self._tell_chain()
        return record

    def forget(self, key: str) -> None:
        parcel = self._held(key)
        if parcel is not None:
            self._let_go(parcel)
            self._tell_chain()

    def resize(self, key: str, size: int, weight: float) -> None:
        parcel = self._held(key)
        if parcel is None or parcel.lottery is None:
            return
        if size > self._limit:
            self._evict(parcel)
        else:
            growth = size - parcel.size
            self._free -= growth
            parcel.size, parcel.weight = size, weight
            parcel.lottery.add(parcel)
            self._chain.resize(key, size, weight)
            self._make_room(0)
            self._observe(0, growth)
        self._tell_chain()

    def report(self) -> dict[str, float]:
        return {
            name: figure + self._past_reports.get(name, 0.0) for name, figure in self._chain.report().items()
        }

    # Waiting keys.

    def _wait(self, parcel: Parcel, request: Request) -> None:
        if parcel.waiters is None:
            parcel.waiters = {}
        parcel.waiters[request] = None
        parcel.size, parcel.weight = request.size, float(request.weight)
        worth_a_load = request.penalty is None or float(request.penalty) >= parcel.weight
        if parcel.older is not None or worth_a_load:
            parcel.unlink()
            self._peers(parcel).append(parcel)

    def _peers(self, parcel: Parcel) -> Ring:
        return self._by_size[math.frexp(parcel.size)[1]]

    def _load(self, parcel: Parcel) -> None:
        parcel.unlink()
        before = self._count()
        lost = self._make_room(parcel.size)
        if before - self._count() >= _FLUSH and lost >= _FLUSH * parcel.weight:
            self._pass_through(self._peers(parcel), lost)
        self._serve(parcel)

    def _pass_through(self, peers: Ring, budget: float) -> None:
        """Serve waiting keys in the room that a flush has made, since each would otherwise flush it again.

        They weigh no more than what was pushed out, so if this was needless it has about doubled that loss.
        """
        while (parcel := peers.oldest()) is not None:
            parcel.unlink()
            if parcel.weight > budget:
                peers.append(parcel)  # It must not stand in the others' way the next time.
                return
            budget -= parcel.weight
            self._make_room(parcel.size)
            self._serve(parcel)
            self._evict(parcel)

    def _serve(self, parcel: Parcel) -> None:
        """Hold a waiting key, for which there is room."""
        self._free -= parcel.size
        self._advised.add(parcel)
        self.moves.add("load", parcel.record)
        self.cost += parcel.weight
        for request in parcel.waiters or ():
            self.cost += request._delay_cost(self._now)
        parcel.waiters = None

    def _drop(self, parcel: Parcel, request: Request) -> None:
        if parcel.waiters is None or request not in parcel.waiters:
            return
        del parcel.waiters[request]
        self.moves.drop(parcel.record, request)
        self.cost += float(request.penalty or 0) + request._delay_cost(self._now)
        if not parcel.waiters:
            parcel.unlink()
            self._delete(parcel)

    # Held keys.

    def _count(self) -> int:
        return len(self._spare.heap.items) + len(self._advised.heap.items)

    def _held(self, key: str) -> Parcel | None:
        record = self.table.find(key)
        parcel = None if record is None else record.wrapping
        return parcel if parcel is not None and parcel.lottery is not None else None

    def _draw(self) -> Parcel:
        return (self._spare if self._spare.heap.items else self._advised).draw()

    def _make_room(self, size: int) -> float:
        """Returns the weight evicted."""
        lost = 0.0
        while self._free < size:
            lost += self._evict(self._draw()).weight
        return lost

    def _evict(self, parcel: Parcel) -> Parcel:
        self._let_go(parcel)
        self.moves.add("evict", parcel.record)
        return parcel

    def _let_go(self, parcel: Parcel) -> None:
        if parcel.lottery is self._advised:
            self._advised.heap.remove(parcel)
            self._squeezed.append(parcel.record)
        else:
            self._spare.heap.remove(parcel)
        self._free += parcel.size
        self._delete(parcel)

    def _delete(self, parcel: Parcel) -> None:
        parcel.record.wrapping = None
        self.table.release(parcel.record)

    # The chain.

    def _tell_chain(self) -> None:
        while self._squeezed:
            self._chain.forget(self._squeezed.pop().key)

    def _observe(self, keys: int, size: int) -> None:
        """Add to the running mean of sizes, and restart the chain if it has drifted."""
        self._seen_keys += keys
        self._seen_bytes = max(self._seen_bytes + size, self._seen_keys)
        if self._seen_keys > 4 * self._count() + _SHORTEST_MEMORY:
            self._seen_keys /= 2
            self._seen_bytes /= 2
        k = max(1.0, self._limit * self._seen_keys / self._seen_bytes // 1)
        if self._until_restart <= 0 and not self._k < 2 * k < 4 * self._k:
            self._restart(k)

    def _restart(self, k: float) -> None:
        self._past_reports = self.report()
        self._chain.dissolve()
        self._k = k
        pages = int(min(k, most_pages(self._rounding)))
        self._chain = Paper(min(pages, self._limit), self._seed, self._rounding, self.table)
        for parcel in list(self._advised.heap.items):
            self._spare.add(parcel)
        waiting: list[Request] = []
        for record in self.table.records.values():
            if record.wrapping is not None:
                waiting += record.wrapping.waiters or ()
        waiting.sort(key=attrgetter("time"))
        for request in waiting:
            self._chain.take(self.table.open(request.key), request)
        self._until_restart = len(waiting)
        self.due = self._chain.due
