"""What `fast` knows of a key, and the queues in which it keeps them. ranking.py says how they are used."""

from __future__ import annotations

import math
from typing import Final

from ..core.heaps import Item
from ..core.links import Part, Ring
from ..core.table import Record
from ..model import Request
from .kinds import Kinds
from .readers import Reader, Series
from .reuse import OLDEST, YOUNGEST, Kind, bucket

_FOR_EVER: Final = 1 << 62
_OLDEST: Final = OLDEST
_YOUNGEST: Final = YOUNGEST


class Soft(Part):
    """A key's requests that have a penalty or a delay, since its last load."""

    __slots__ = ("paid", "paid_at", "penalties", "waiting")

    def __init__(self) -> None:
        self.waiting: dict[int, Request] = {}  # by tick
        self.penalties = 0.0  # of those
        self.paid = 0.0  # penalties that were above the rent, as of the tick `paid_at`
        self.paid_at = 0


class Entry(Record):
    """`fast`'s record. A `known` key is held, waited for, or only remembered, and linked while in a queue."""

    __slots__ = (
        "claimant", "displaced_by", "due", "held", "home", "index", "listed", "must_load", "sampled", "score",
        "series", "size", "soft", "tick", "weight",
    )  # fmt: skip

    weight: float
    size: int
    tick: int  # of its latest request
    home: Queue  # the queue for its kind and its weight / size
    index: int  # set only with `series`
    due: float  # set only with `must_load`

    def begin(self, key: str) -> None:
        Record.begin(self, key)
        self.held = False
        self.must_load = False  # whether a request with no penalty waits
        self.listed = 0  # how often it stands in the history
        self.sampled = False  # whether its latest request is in its kind's census
        self.claimant: Reader | None = None
        self.wipe()

    def wipe(self) -> None:
        """Forget what has been learned of the key."""
        self.known = False
        self.score = 0  # how often it has been asked for
        self.displaced_by = -1  # the number of the load that last pushed it out
        self.series: Series | None = None
        self.soft: Soft | None = None

    def awaited(self) -> bool:
        return self.must_load or (self.soft is not None and bool(self.soft.waiting))

    def leave_census(self) -> None:
        if self.sampled:
            self.sampled = False
            del self.home.kind.census[self.tick]

    def release(self) -> None:
        """End a reader's claim on this key, if there is one."""
        if self.claimant is not None:
            del self.claimant.claims[self]
            self.claimant = None


class Queue(Item):
    """Keys of one kind and one weight / size, from old to young. Without a kind, keys of one fixed rank.

    Its priority is the rank of the keys at the less valuable end, as far as their ticks lie from `earliest`
    to `latest`. It is infinite while the queue is out of the heap.
    """

    __slots__ = (
        "aging", "earliest", "elders", "keys", "kind", "latest", "newcomer", "shelf", "value", "young_end",
    )  # fmt: skip

    kind: Kind  # set only if `aging`
    shelf: Shelf  # set only if it is some key's home

    def __init__(self, value: float, kind: Kind | None = None) -> None:
        self.keys = Ring()
        self.value = value
        self.aging = kind is not None
        if kind is not None:
            self.kind = kind
        self.priority = math.inf
        self.newcomer = 0.0  # the rank of a key that joins
        self.young_end = False
        self.earliest, self.latest = 0, _FOR_EVER
        self.elders: Queue | None = None

    def last(self) -> Entry | None:
        """The key at the less valuable end, as of the latest `rate`."""
        entry = self.keys.older if self.young_end else self.keys.younger
        return None if entry is self.keys else entry

    def rate(self, tick: int) -> float:
        """Its rank now, for which the range of ticks is brought up to date. The queue must not be empty."""
        if not self.aging:
            return self.value
        density, oldest, youngest = self.kind.density, self.keys.younger, self.keys.older
        old, young = bucket(tick - oldest.tick), bucket(tick - youngest.tick)
        self.young_end = density[young] < density[old]
        number = young if self.young_end else old
        self.earliest = tick - _OLDEST[number]
        self.latest = _FOR_EVER if density[number] == density[0] else tick - _YOUNGEST[number]
        self.newcomer = self.value * density[0]
        return self.value * density[number]

    def retire(self, tick: int) -> Queue | None:
        """Move keys that are past the kind's valley to a second queue, and return it if there were any.

        Keys are taken only from the ends of queues, so the least valuable age has to be at one.
        """
        if not self.aging or self.elders is self:
            return None
        target = None
        while (entry := self.keys.oldest()) is not None and entry.tick < tick - self.kind.valley:
            if self.elders is None:
                self.elders = Queue(self.value, self.kind)
                self.elders.elders = self.elders
            target = self.elders
            entry.unlink()
            target.keys.append(entry)
        return target


class Shelf(Part):
    """The queues for one weight / size, by the number of their kind."""

    __slots__ = ("kinds", "queues", "value")

    def __init__(self, value: float, kinds: Kinds) -> None:
        self.value, self.kinds = value, kinds
        self.queues: list[Queue | None] = [None] * len(kinds.all)

    def queue(self, number: int) -> Queue:
        queue = self.queues[number]
        if queue is None:
            queue = self.queues[number] = Queue(self.value, self.kinds.start(number))
            queue.shelf = self
        return queue
