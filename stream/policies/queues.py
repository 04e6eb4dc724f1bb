"""The records and queues in which `fast` keeps its keys. ranking.py says how they are used."""

from __future__ import annotations

from collections import OrderedDict
from math import inf

from ..model import Request
from .readers import Reader, Series
from .reuse import Kind, ages, bucket


class Entry:
    """A key that is held, waited for, or only remembered."""

    __slots__ = (
        "claimant", "due", "held", "home", "index", "key", "listed", "penalties", "queue", "score",
        "series", "shelf", "size", "soft", "tick", "weight",
    )  # fmt: skip

    key: str
    weight: float
    size: int
    held: bool
    tick: int  # of its latest request
    score: int  # how often it has been asked for
    listed: int  # how often it stands in the history
    shelf: Shelf
    home: Queue  # the queue for its kind on its shelf
    queue: Queue | None  # the queue that it is in

    series: Series | None
    index: int  # set only with `series`
    claimant: Reader | None

    due: float | None  # when it must be loaded
    soft: dict[int, Request] | None  # waiting requests with a penalty or a delay, by tick
    penalties: float  # their sum; set only with `soft`


class Queue:
    """Keys of one kind and one weight / size, from old to young. Without a kind, keys of one fixed rank.

    `rank` is that of the keys at the less valuable end, as far as their ticks lie from `earliest` to
    `latest`. It is infinite while the queue is out of the heap.
    """

    __slots__ = (
        "aging", "earliest", "elders", "entries", "kind", "latest", "newcomer", "rank", "value", "young_end",
    )  # fmt: skip

    kind: Kind  # set only if `aging`

    def __init__(self, value: float, kind: Kind | None = None) -> None:
        self.entries: OrderedDict[str, Entry] = OrderedDict()
        self.value = value
        self.aging = kind is not None
        if kind is not None:
            self.kind = kind
        self.rank = inf
        self.newcomer = 0.0  # the rank of a key that joins
        self.young_end = False
        self.earliest, self.latest = 0, 1 << 62
        self.elders: Queue | None = None

    def rate(self, tick: int) -> float:
        """Bring `rank` and its range up to date. The queue must not be empty."""
        if not self.aging:
            self.rank = self.value
            return self.value
        density, entries = self.kind.density, self.entries.values()
        old, young = bucket(tick - next(iter(entries)).tick), bucket(tick - next(reversed(entries)).tick)
        self.young_end = density[young] < density[old]
        number = young if self.young_end else old
        least, most = ages(number)
        self.earliest = tick - most
        self.latest = 1 << 62 if density[number] == density[0] else tick - least
        self.newcomer = self.value * density[0]
        self.rank = self.value * density[number]
        return self.rank

    def retire(self, tick: int) -> Queue | None:
        """Move keys that are past the kind's valley to a second queue, and return it if there were any.

        Keys are taken only from the ends of queues, so the least valuable age has to be at one.
        """
        if not self.aging or self.elders is self:
            return None
        entries, before, target = self.entries, tick - self.kind.valley, None
        while entries and (entry := next(iter(entries.values()))).tick < before:
            if self.elders is None:
                self.elders = Queue(self.value, self.kind)
                self.elders.elders = self.elders
            target = entry.queue = self.elders
            target.entries[entry.key] = entries.pop(entry.key)
        return target


class Shelf:
    """The queues for one weight / size, by the number of their kind."""

    __slots__ = ("queues", "value")

    def __init__(self, value: float, kinds: int) -> None:
        self.value = value
        self.queues: list[Queue | None] = [None] * kinds
