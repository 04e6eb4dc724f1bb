"""A live pipeline's figures, in plain numbers: a metrics library's counters cost twenty times as much."""

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import partial
from typing import get_args

from ..engine.ledger import Summary
from ..model import Capacity
from .adapter import Code
from .steering import Steering

OPERATIONS = ("load", "evict", "verify")
_GATEWAY_RESULTS = ("hit", "miss", "pass", "error")
_HINT_RESULTS = ("used", "unused", "dropped")
_WAITS = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0)
_CALLS = (0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0)


class Histogram:
    """`counts[i]` values were above the bound before and at most `bounds[i]`; the last count is the rest."""

    __slots__ = ("bounds", "counts", "sum")

    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.sum = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.sum += value

    def observe_all(self, values: list[float]) -> None:
        counts, bounds = self.counts, self.bounds
        for value in values:
            counts[bisect_left(bounds, value)] += 1
        self.sum += sum(values)


@dataclass(slots=True)
class Stats:
    policy: str
    capacity: Capacity
    summary: Summary = field(default_factory=Summary)
    """What the adapter really did and senders were really told, which is not always what was planned."""

    # Counters.
    urgent: int = 0
    """Requests that came with no slack."""
    expired: int = 0
    """Urgent requests whose deadline had already passed."""
    hits: int = 0
    """Requests that were served without waiting for a body from the origin."""
    hit_bytes: int = 0
    requested_bytes: int = 0
    """Of the requests that have been answered, at true sizes where those are known."""
    loaded_bytes: int = 0
    failures: dict[str, int] = field(default_factory=lambda: dict.fromkeys(get_args(Code), 0))
    """Requests and records that got an error, by its code."""
    retries: int = 0
    restarts: int = 0
    """Loads that were started over because the origin was unusually slow to answer."""
    unchanged: int = 0
    """Expired copies that the origin confirmed."""
    served_stale: int = 0
    pins_lost: int = 0
    """Keys that were unpinned because they could not be loaded again."""
    vanished: int = 0
    appeared: int = 0
    invalidations: int = 0
    forced_evictions: int = 0
    """Keys evicted against the plan, because a load could not wait for room."""
    adapter_errors: dict[str, int] = field(default_factory=lambda: dict.fromkeys((*OPERATIONS, "list"), 0))
    lru_cost: float = 0.0
    """What an LRU cache of the same capacity, loading at once, would have paid for the same requests."""
    gateway_requests: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_GATEWAY_RESULTS, 0))
    gateway_hints: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_HINT_RESULTS, 0))
    gateway_passed_bytes: int = 0
    steering: Steering | None = None

    # Gauges.
    waiting: int = 0
    resident_objects: int = 0
    resident_bytes: int = 0
    pinned: int = 0
    loading: int = 0
    connections: int = 0
    lead: float = 0.0
    origin_latency: float = 0.0
    """The median of recent loads, in seconds; for a large object, until its first byte."""
    origin_throughput: float = 0.0
    """One load's bytes a second, mostly as the largest recent loads had it."""
    origin_pause: float = 0.0
    """The seconds for which the origin has asked to be left alone, from now."""
    room_withheld: int = 0
    """How much of the capacity is unusable because the disk is short of space."""
    plan: dict[str, float] = field(default_factory=dict)
    """The policy's own report."""

    wait: Histogram = field(default_factory=partial(Histogram, _WAITS))
    """From arrival to being served."""
    slack: Histogram = field(default_factory=partial(Histogram, (0.0, *_WAITS)))
    """From arrival to the deadline, where there is one."""
    tick_duration: Histogram = field(default_factory=partial(Histogram, _CALLS))
    adapter_duration: dict[str, Histogram] = field(
        default_factory=lambda: {op: Histogram(_CALLS) for op in OPERATIONS}
    )
