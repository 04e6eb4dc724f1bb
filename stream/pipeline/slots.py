"""One key's life in the real cache, and the requests that wait on it. Every change to it is in this file.

The controller says only whether a key is *wanted*. `Slot.work` compares that with what is really there and
names the one adapter call that would close the gap. So a key's calls never overlap, and an eviction that is
overtaken by a new load is never made.
"""

from __future__ import annotations

from collections.abc import Callable, Set
from dataclasses import dataclass
from enum import Enum
from math import inf
from typing import Literal

from ..model import DuecacheError, Request
from .adapter import AdapterError, Stored

Operation = Literal["load", "evict", "verify"]
Done = Callable[[DuecacheError | None], None]


class State(Enum):
    ABSENT = "absent"
    LOADING = "loading"
    RESIDENT = "resident"  # and *held* while a served reader may still be opening it
    VERIFYING = "verifying"
    EVICTING = "evicting"
    PURGING = "purging"  # an invalidated key that we never loaded, which a back end may hold all the same


ABSENT, LOADING, RESIDENT, VERIFYING, EVICTING, PURGING = State

# (state, call) -> (state during the call, after success, after failure)
TRANSITIONS: dict[tuple[str, Operation], tuple[State, State, State]] = {
    ("absent", "load"): (LOADING, RESIDENT, ABSENT),
    ("absent", "evict"): (PURGING, ABSENT, ABSENT),
    ("resident", "verify"): (VERIFYING, RESIDENT, RESIDENT),
    ("resident", "evict"): (EVICTING, ABSENT, RESIDENT),
}

_NOBODY: frozenset[object] = frozenset()


class Ticket(Request):
    """A live request, on the pipeline's clock, and in the end its answer."""

    __slots__ = ("error", "give_up", "hold", "late", "op", "reply", "stored", "target")

    reply: Callable[[Ticket], None] | None
    hold: float
    target: str | None
    give_up: float
    """No retry is made for this request that would start later. It is 0 until the load is ordered."""

    op: Literal["serve", "drop", "error"] | None
    late: bool
    stored: Stored | None
    error: DuecacheError | None

    @classmethod
    def issue(
        cls, request: Request, now: float, slack: float, reply: Callable[[Ticket], None] | None, hold: float
    ) -> Ticket:
        self = object.__new__(cls)
        self.key, self.time, self.deadline, self.id = request.key, now, now + slack, request.id
        self.weight, self.size, self.penalty = request.weight, request.size, request.penalty
        self.delay, self.series, self.index = request.delay, request.series, request.index
        self.op = self.stored = self.error = self.target = None
        self.reply, self.hold = reply, hold
        self.late, self.give_up = False, 0.0
        return self


class Slot:
    """A key that is wanted, really there, or waited for."""

    __slots__ = (
        *("after", "deadline", "failures", "holders", "key", "leaving", "may_serve", "pinning", "pins"),
        *("purging", "queued", "resting", "room", "size", "stale", "state", "stored", "target", "waiters"),
        *("wanted", "weight"),
    )

    def __init__(self, key: str, size: int, weight: float, stored: Stored | None = None) -> None:
        self.key, self.size, self.weight = key, size, weight
        self.target: str | None = None
        self.stored = stored
        self.state = RESIDENT if stored else ABSENT
        self.after = (self.state, self.state)
        self.wanted = True
        self.room = 0  # its share of the capacity, from the start of its load to the end of its eviction
        self.leaving = 0  # the part of that which is counted as about to be freed

        self.waiters: list[Ticket] = []
        self.deadline = inf  # the earliest of theirs
        self.holders: set[Ticket] = set()
        self.pins: frozenset[object] = _NOBODY  # who pinned it
        self.pinning: tuple[Done, ...] = ()  # to tell when it is resident
        self.purging: tuple[Done, ...] = ()  # to tell when the stale copy is gone

        self.stale = False  # the copy that is here, or on its way, must go before anyone new is served
        self.may_serve = 0  # waiters who came before a load in flight went stale

        self.queued: object = None  # its valid entry in one of the dispatcher's queues
        self.failures = 0
        self.resting = False  # between a failure and its retry

    # The call that closes the gap.

    def work(self) -> Operation | None:
        """The call to make now, if any."""
        if self.resting:
            return None
        if self.state is ABSENT:
            return "evict" if self.stale else "load" if self.waiters or self.pins else None
        if self.state is not RESIDENT:
            return None
        if self.waiters and not self.stale:
            return "verify"
        return "evict" if (self.stale or not self.wanted) and not self.holders else None

    def begin(self, op: Operation) -> None:
        self.queued = None
        self.state, succeeded, failed = TRANSITIONS[self.state._value_, op]
        self.after = (succeeded, failed)

    def end(self, *, failed: bool) -> None:
        self.state = self.after[failed]
        self.failures = self.failures + 1 if failed else 0

    def count_failure(self) -> None:
        """Its load could not even start."""
        self.failures += 1

    def forgive(self) -> None:
        self.failures = 0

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
        self.stored = stored

    def spoil(self) -> None:
        """The copy may not be given to anyone who comes from now on."""
        if not self.stale:
            self.stale = True
            self.may_serve = len(self.waiters) if self.state is LOADING else 0

    def empty(self) -> None:
        self.stored, self.stale = None, False

    def await_purge(self, done: Done) -> None:
        self.purging += (done,)

    def end_purge(self, error: DuecacheError | None) -> None:
        self.purging = _tell(self.purging, error)

    # Who needs it.

    def add_waiter(self, ticket: Ticket, due: float) -> None:
        self.waiters.append(ticket)
        self.deadline = min(self.deadline, due)
        self.target = ticket.target or self.target

    def take_waiters(self, count: int) -> list[Ticket]:
        taken, self.waiters = self.waiters[:count], self.waiters[count:]
        if not self.waiters:
            self.deadline = inf
        return taken

    def take_impatient(self, again: float) -> list[Ticket]:
        """Take the waiters who have no time for a try that starts at `again`."""
        taken = [ticket for ticket in self.waiters if ticket.give_up < again]
        self.waiters = [ticket for ticket in self.waiters if ticket.give_up >= again]
        self.deadline = min((min(ticket.deadline, ticket.give_up) for ticket in self.waiters), default=inf)
        return taken

    def hold(self, ticket: Ticket) -> None:
        self.holders.add(ticket)

    def release(self, ticket: Ticket) -> None:
        self.holders.remove(ticket)

    def pin(self, owner: object, done: Done, now: float) -> None:
        self.pins |= {owner}
        if self.state in (RESIDENT, VERIFYING) and not self.stale:
            done(None)
        else:
            self.pinning += (done,)
            self.deadline = min(self.deadline, now)

    def unpin(self, owners: Set[object]) -> None:
        self.pins -= owners

    def end_pinning(self, error: DuecacheError | None) -> None:
        self.pinning = _tell(self.pinning, error)

    # Its place in the queues. A change of room is returned, for the queues' totals.

    def queue(self, entry: object) -> None:
        self.queued = entry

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
    """One adapter call in flight."""

    op: Operation
    slot: Slot
    started: float
    written: int = 0
    """The bytes that a load has been allowed to write."""
    asked: int = 0
    """The bytes that it waits for, and whom to tell."""
    granted: Callable[[AdapterError | None], None] | None = None
