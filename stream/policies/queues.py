"""The records and queues in which `fast` keeps its keys. ranking.py says how they are used.

A queue is a ring linked through its records, because moving a key then takes no hashing and no allocation.
"""

from __future__ import annotations

from math import inf

from ..model import Request
from .kinds import Kinds
from .readers import Reader, Series
from .reuse import OLDEST, YOUNGEST, Kind, bucket

_FOR_EVER = 1 << 62


class Entry:
    """A key that is held, waited for, or only remembered."""

    __slots__ = (
        "claimant", "displaced_by", "due", "held", "home", "index", "key", "listed", "older", "paid",
        "penalties", "queued", "score", "series", "size", "soft", "tick", "weight", "younger",
    )  # fmt: skip

    key: str
    weight: float
    size: int
    held: bool
    tick: int  # of its latest request
    score: int  # how often it has been asked for
    listed: int  # how often it stands in the history
    displaced_by: int  # the number of the load that last pushed it out
    home: Queue  # the queue for its kind and its weight / size

    queued: bool  # whether it is in some queue
    older: Entry  # its neighbours there; set only while `queued`
    younger: Entry

    series: Series | None
    index: int  # set only with `series`
    claimant: Reader | None

    due: float | None  # when it must be loaded
    soft: dict[int, Request] | None  # waiting requests with a penalty or a delay, by tick
    penalties: float  # their sum; set only with `soft`
    paid: tuple[float, int] | None  # penalties since its last load that were above the rent, as of a tick

    def link(self, older: Entry) -> None:
        """Join a queue, just after `older`."""
        younger = older.younger
        self.older, self.younger, self.queued = older, younger, True
        older.younger = younger.older = self

    def unlink(self) -> None:
        if self.queued:
            self.older.younger, self.younger.older = self.younger, self.older
            self.queued = False
            del self.older, self.younger

    def release(self) -> None:
        """End a reader's claim on this key, if there is one."""
        if self.claimant is not None:
            del self.claimant.claims[self.key]
            self.claimant = None


class Queue:
    """Keys of one kind and one weight / size, from old to young. Without a kind, keys of one fixed rank.

    `rank` is that of the keys at the less valuable end, as far as their ticks lie from `earliest` to
    `latest`. It is infinite while the queue is out of the heap.
    """

    __slots__ = (
        "aging", "earliest", "elders", "ends", "kind", "latest", "newcomer", "rank", "shelf", "value",
        "young_end",
    )  # fmt: skip

    kind: Kind  # set only if `aging`
    shelf: Shelf  # set only if it is some key's home

    def __init__(self, value: float, kind: Kind | None = None) -> None:
        ends = self.ends = Entry()  # It closes the ring: the oldest key comes after it, the youngest before.
        ends.older = ends.younger = ends
        self.value = value
        self.aging = kind is not None
        if kind is not None:
            self.kind = kind
        self.rank = inf
        self.newcomer = 0.0  # the rank of a key that joins
        self.young_end = False
        self.earliest, self.latest = 0, _FOR_EVER
        self.elders: Queue | None = None

    def last(self) -> Entry:
        """The key at the less valuable end, as of the latest `rate`; `ends` if there is none."""
        return self.ends.older if self.young_end else self.ends.younger

    def rate(self, tick: int) -> float:
        """Bring `rank` and its range up to date. The queue must not be empty."""
        if not self.aging:
            self.rank = self.value
            return self.value
        density, ends = self.kind.density, self.ends
        old, young = bucket(tick - ends.younger.tick), bucket(tick - ends.older.tick)
        self.young_end = density[young] < density[old]
        number = young if self.young_end else old
        self.earliest = tick - OLDEST[number]
        self.latest = _FOR_EVER if density[number] == density[0] else tick - YOUNGEST[number]
        self.newcomer = self.value * density[0]
        self.rank = self.value * density[number]
        return self.rank

    def retire(self, tick: int) -> Queue | None:
        """Move keys that are past the kind's valley to a second queue, and return it if there were any.

        Keys are taken only from the ends of queues, so the least valuable age has to be at one.
        """
        if not self.aging or self.elders is self:
            return None
        ends, before = self.ends, tick - self.kind.valley
        first = rest = ends.younger
        while rest is not ends and rest.tick < before:
            rest = rest.younger
        if rest is first:
            return None
        if self.elders is None:
            self.elders = Queue(self.value, self.kind)
            self.elders.elders = self.elders
        last, target = rest.older, self.elders.ends
        ends.younger, rest.older = rest, ends
        first.older, target.older.younger = target.older, first
        last.younger, target.older = target, last
        return self.elders


class Shelf:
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
