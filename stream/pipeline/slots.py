"""One key's life in the real cache, and the requests that wait on it. Every change to it is in this file.

The controller says only whether a key is *wanted*. `Slot.work` compares that with what is really there and
names the one adapter call that would close the gap. So a key's calls never overlap, and an eviction that is
overtaken by a new load is never made.
"""

from __future__ import annotations

from collections.abc import Callable, Set
from dataclasses import dataclass, field
from enum import Enum
from math import inf
from typing import Any, Literal

from ..model import DuecacheError, Request
from .adapter import AdapterError, Stored

Operation = Literal["load", "evict", "verify"]
Done = Callable[[DuecacheError | None], None]


class State(Enum):
    ABSENT = "absent"
    LOADING = "loading"
    RESIDENT = "resident"  # and *held* while a served reader may still be opening it
    VERIFYING = "verifying"
    REVALIDATING = "revalidating"
    EVICTING = "evicting"
    PURGING = "purging"  # an invalidated key that we never loaded, which a back end may hold all the same


ABSENT, LOADING, RESIDENT, VERIFYING, REVALIDATING, EVICTING, PURGING = State

# (state, call) -> (state during the call, after success, after failure)
TRANSITIONS: dict[tuple[str, Operation], tuple[State, State, State]] = {
    ("absent", "load"): (LOADING, RESIDENT, ABSENT),
    ("absent", "evict"): (PURGING, ABSENT, ABSENT),
    ("resident", "verify"): (VERIFYING, RESIDENT, RESIDENT),
    ("resident", "load"): (REVALIDATING, RESIDENT, RESIDENT),
    ("resident", "evict"): (EVICTING, ABSENT, RESIDENT),
}

_NOBODY: frozenset[object] = frozenset()
_NO_TICKETS: dict[Ticket, Any] = {}  # It stays empty: a slot makes its own table for its first ticket.


@dataclass(slots=True, eq=False)
class Client:
    """A source of requests. Clients get equal shares of the loads that may be in flight."""

    verify: bool
    """Whether its hits are checked with the back end before they are served."""
    backlog: int = 0
    """Its requests that wait for the adapter."""
    loading: int = 0
    held: dict[Any, Ticket] = field(default_factory=dict)
    """Its served requests whose holds still last, by id."""


class Ticket(Request):
    """A live request, on the pipeline's clock, and in the end its answer.

    It must be answered by `due`. Its `deadline` is what the policy is told, which can be earlier.
    """

    __slots__ = (
        *("client", "cost", "due", "error", "give_up", "guessed", "hit", "hold", "largest", "late", "op"),
        *("reply", "stale", "stored", "target"),
    )

    client: Client
    due: float
    reply: Callable[[Ticket], None] | None
    hold: float
    target: str | None
    largest: float
    """It would rather fail than have an object of more bytes loaded."""
    guessed: bool
    """Its weight stands for a size that is not known yet."""
    give_up: float
    """No retry is made for this request that would start later. It is 0 until the load is ordered."""

    op: Literal["serve", "drop", "error"] | None
    cost: float
    """Its penalty and delay, and its key's load if it was the first to be served by that."""
    hit: bool
    """It waited for no body from the origin."""
    late: bool
    stale: bool
    """Its copy has expired, and the origin could not be asked for a better one."""
    stored: Stored | None
    error: DuecacheError | None

    @classmethod
    def of(cls, request: Request) -> Ticket:
        """A copy of `request`, to be issued."""
        self = cls.__new__(cls)
        self.key, self.id = request.key, request.id
        self.weight, self.size, self.penalty = request.weight, request.size, request.penalty
        self.delay, self.series, self.index = request.delay, request.series, request.index
        return self

    def issue(
        self, now: float, slack: float, reply: Callable[[Ticket], None] | None, hold: float, client: Client
    ) -> Ticket:
        self.time = now
        self.deadline = self.due = now + slack
        self.op = self.stored = self.error = self.target = None
        self.reply, self.hold, self.client = reply, hold, client
        self.hit = self.late = self.stale = self.guessed = False
        self.give_up = self.cost = 0.0
        self.largest = inf
        return self

    @property
    def window(self) -> float:
        """How long it can wait at no cost."""
        return self.due - self.time if self.delay is None else 0.0


class Slot:
    """A key that is wanted, really there, or waited for."""

    __slots__ = (
        *("after", "early", "excused", "excuses", "expired", "failures", "holders", "key", "leaving"),
        *("pin_until", "pinning", "pins", "purging", "queued", "restarted", "resting", "room", "size"),
        *("spoiled", "state", "stored", "target", "waiters", "wanted", "weight"),
    )

    def __init__(self, key: str, size: int, weight: float, stored: Stored | None = None) -> None:
        self.key, self.size, self.weight = key, size, weight
        self.target: str | None = None
        self.stored = stored
        self.state = RESIDENT if stored else ABSENT
        self.after: tuple[State, ...] = ()  # the row of the table for its call in flight
        self.wanted = True
        self.room = 0  # its share of the capacity, from the start of its load to the end of its eviction
        self.leaving = 0  # the part of that which is counted as about to be freed

        self.waiters: dict[Ticket, None] = _NO_TICKETS  # in order of arrival
        self.holders: dict[Ticket, object] = _NO_TICKETS  # each with the timer that ends its hold
        self.pins: frozenset[object] = _NOBODY  # who pinned it
        self.pinning: tuple[Done, ...] = ()  # to tell when it is resident
        self.pin_until = 0.0  # their `give_up`
        self.purging: tuple[Done, ...] = ()  # to tell when the spoiled copy is gone

        self.spoiled = False  # the copy that is here, or on its way, must go before anyone new is served
        self.early: tuple[Ticket, ...] = ()  # waiters who came before a load in flight was spoiled
        self.expired: float | None = None  # since when the copy needs the origin's word to be served
        self.excused = False  # the origin has just failed to give it, so the copy is served stale
        self.excuses = 0

        self.queued: Operation | None = None
        self.failures = 0
        self.resting = False  # between a failure and its retry
        self.restarted = False  # a load that was slow to begin has been made again

    # The call that closes the gap.

    @property
    def usable(self) -> bool:
        """Whether it has a copy that can be served without the origin."""
        return self.stored is not None and not self.spoiled and (self.expired is None or self.excused)

    @property
    def keeps_or_awaits_a_copy(self) -> bool:
        """False while its copy is on the way out, or has expired."""
        return not self.spoiled and self.expired is None and self.state is not EVICTING

    def work(self) -> Operation | None:
        """The call to make now, if any."""
        if self.resting:
            return None
        if self.state is ABSENT:
            return "evict" if self.spoiled else "load" if self.waiters or self.pins else None
        if self.state is not RESIDENT:
            return None
        if not self.spoiled:
            if self.expired is not None and not self.excused and (self.waiters or self.pins):
                return "load"
            if self.waiters:
                return "verify"
        return "evict" if (self.spoiled or not self.wanted) and not self.holders else None

    def begin(self, op: Operation) -> None:
        self.queued = None
        self.after = TRANSITIONS[self.state._value_, op]
        self.state = self.after[0]

    def end(self, *, failed: bool) -> None:
        self.state = self.after[1 + failed]
        self.failures = self.failures + 1 if failed else 0

    def count_failure(self) -> None:
        """Its load could not even start."""
        self.failures += 1

    def forgive(self) -> None:
        self.failures = 0

    def restart(self) -> None:
        self.restarted = True

    def rest(self) -> None:
        self.resting = True

    def resume(self) -> None:
        self.resting = False

    # What the controller says.

    def want(self, size: int, weight: float) -> None:
        self.wanted = True
        if self.state is ABSENT:
            self.resize(size, weight)

    def unwant(self) -> None:
        self.wanted = False

    def resize(self, size: int, weight: float) -> None:
        self.size, self.weight = size, weight

    # The copy.

    def fill(self, stored: Stored) -> None:
        self.stored, self.expired, self.excuses = stored, None, 0
        self.excused = self.restarted = False

    def expire(self, since: float) -> None:
        self.expired = since

    def excuse(self) -> None:
        self.excused, self.failures = True, 0
        self.excuses += 1

    def end_excuse(self) -> None:
        self.excused = False

    def spoil(self) -> None:
        """The copy may not be given to anyone who comes from now on."""
        if not self.spoiled:
            self.spoiled = True
            self.early = tuple(self.waiters) if self.state in (LOADING, REVALIDATING) else ()

    def empty(self) -> None:
        self.stored = self.expired = None
        self.spoiled = self.excused = False
        self.early = ()

    def await_purge(self, done: Done) -> None:
        self.purging += (done,)

    def end_purge(self, error: DuecacheError | None) -> None:
        self.purging = _tell(self.purging, error)

    # Who needs it.

    def add_waiter(self, ticket: Ticket) -> None:
        if self.waiters is _NO_TICKETS:
            self.waiters = {}
        self.waiters[ticket] = None
        self.target = ticket.target or self.target

    def remove_waiter(self, ticket: Ticket) -> None:
        del self.waiters[ticket]

    def extend_patience(self, until: float) -> None:
        self.pin_until = max(self.pin_until, until)
        for ticket in self.waiters:
            ticket.give_up = max(ticket.give_up, until)

    def hold(self, ticket: Ticket, timer: object) -> None:
        if self.holders is _NO_TICKETS:
            self.holders = {}
        self.holders[ticket] = timer

    def release(self, ticket: Ticket) -> object:
        return self.holders.pop(ticket)

    def pin(self, owner: object, done: Done, give_up: float) -> None:
        self.pins |= {owner}
        if self.usable and self.state is not EVICTING:
            done(None)
        else:
            self.pinning += (done,)
            self.pin_until = max(self.pin_until, give_up)

    def unpin(self, owners: Set[object]) -> None:
        self.pins -= owners

    def end_pinning(self, error: DuecacheError | None) -> None:
        self.pinning = _tell(self.pinning, error)

    # Its place in the queues. A change of room is returned, for the queues' totals.

    def queue(self, op: Operation | None) -> None:
        self.queued = op

    def take_room(self, room: int) -> int:
        more, self.room = room - self.room, room
        return more

    def count_leaving(self, room: int) -> int:
        more, self.leaving = room - self.leaving, room
        return more


def _tell(listeners: tuple[Done, ...], error: DuecacheError | None) -> tuple[()]:
    for done in listeners:
        done(error)
    return ()


@dataclass(slots=True, eq=False)
class Job:
    """One key's adapter call in flight. The other fields are a load's."""

    op: Operation
    slot: Slot
    started: float
    due: float = inf
    window: float = 0.0
    client: Client | None = None
    """Whose share it counts against. None for a load that is taken along in the call of `leader`."""
    leader: Job | None = None
    along: tuple[Job, ...] = ()
    size: int = 1
    """The size that is expected."""
    copy: Stored | None = None
    """The expired copy that it revalidates, which keeps its room meanwhile."""
    patience: float = inf
    """If the origin has said nothing after this long, the load is better started over."""
    second: bool = False
    """It has been started over for that reason."""
    heard: float | None = None
    """When it first asked for room, which is when the origin began to answer."""
    received: int = 0
    written: int = 0
    """The room that it has been allowed to fill."""
    asked: int = 0
    """The room that it waits for, and whom to tell."""
    granted: Callable[[AdapterError | None], None] | None = None
