"""What the real cache holds and who waits for it, kept in line with the controller and the books.

The dispatcher and its helpers (room.py, failures.py, drift.py) decide; all of them act through this class.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from math import inf

from ..engine.controller import Controller
from ..model import Command, DuecacheError, shown
from .adapter import Stored
from .books import Books
from .expiries import Expiries, stale_for
from .job_queues import JobQueues
from .refusals import Refusals
from .settings import Settings
from .sizes import Sizes
from .slots import ABSENT, Slot, Ticket
from .timers import Clock, Timers


@dataclass(frozen=True, slots=True, kw_only=True)
class Abilities:
    """What the back end can do beyond loading and evicting."""

    verify: bool = True
    revalidate: bool = False
    load_many: bool = False
    bare_keys: set[str] | None = None
    """The back end itself, if that is only a set of keys: then it is changed without a call, loads take no
    time, and there is nothing for a reader to open."""


class Inventory:
    def __init__(
        self,
        settings: Settings,
        abilities: Abilities,
        controller: Controller,
        queues: JobQueues,
        books: Books,
        clock: Clock,
        apply: Callable[[Iterable[Command]], None],
        warn: Callable[[str], None],
    ) -> None:
        """`apply` carries out the controller's commands."""
        self.settings, self.controller, self.queues = settings, controller, queues
        self.books, self.stats, self.clock, self.apply = books, books.stats, clock, apply
        self.in_bytes = controller.capacity.in_bytes
        self.largest = controller.capacity.limit if self.in_bytes else inf
        self.slots: dict[str, Slot] = {}
        self.backlog = 0  # requests that wait for the adapter
        self.holds = 0
        self.sizes = Sizes(self.largest)
        self.refusals = Refusals(settings.negative_ttl, controller.capacity.limit)
        self.timers = Timers()
        self.expiries = Expiries(settings.ttl)
        self._revalidates, self._warn = abilities.revalidate, warn

    def settle(self, slot: Slot) -> None:
        """Act on a change to a slot."""
        self.queues.file(slot, self.clock.now)
        if slot.state is ABSENT and slot.queued is None and not slot.resting:
            if slot.wanted:
                self.controller.forget(slot.key)
            del self.slots[slot.key]

    def starting_with(self, prefixes: tuple[str, ...]) -> list[str]:
        """The keys that have a slot or a remembered refusal."""
        known = chain(self.slots, (key for key in self.refusals.keys if key not in self.slots))
        return [key for key in known if key.startswith(prefixes)]

    # Copies.

    def room_for(self, size: int) -> int:
        return size if self.in_bytes else 1

    def weight_at(self, size: int, weight: float, old_size: int) -> float:
        """A weight that only repeated a size follows that size."""
        return size if weight == old_size and self.settings.weight_by == "size" else weight

    def resize(self, slot: Slot, size: int) -> None:
        slot.resize(size, self.weight_at(size, slot.weight, slot.size))
        self.apply(self.controller.resize(slot.key, size, weight=slot.weight))

    def fill(self, slot: Slot, stored: Stored) -> None:
        """Take in a new copy, at its true size."""
        size = slot.size if stored.size is None else max(stored.size, 1)
        self.queues.take_room(slot, self.room_for(size))
        slot.fill(stored)
        self.refusals.forget(slot.key)
        if stored.size is not None:
            if not slot.spoiled:
                self.sizes.measured(slot.key, size)
            if size != slot.size:
                self.resize(slot, size)
            if size > self.largest:
                self.refusals.too_large(slot, size, self.clock.now)

    def empty(self, slot: Slot) -> None:
        self.queues.take_room(slot, 0)
        self.expiries.stop(slot.key)
        slot.empty()
        slot.end_purge(None)

    def unwant(self, slot: Slot) -> None:
        slot.unwant()
        self.controller.forget(slot.key)

    def discard(self, slot: Slot) -> None:
        """Get rid of the slot's present copy. A pinned key is then loaded again."""
        self.sizes.forget(slot.key)
        slot.spoil()
        if not slot.pins:
            self.unwant(slot)
        self.settle(slot)

    def expire(self, slot: Slot, since: float) -> None:
        """The copy is too old. It stays if the origin could confirm it, or if it could be served stale."""
        if (stored := slot.stored) is None or slot.expired is not None or slot.spoiled:
            return
        has_validator = "etag" in stored.headers or "last-modified" in stored.headers
        if self._revalidates and (has_validator or self.clock.now < self.stale_until(stored, since)):
            slot.expire(since)
            self.settle(slot)
        else:
            self.discard(slot)

    def stale_until(self, stored: Stored, expired: float) -> float:
        return expired + stale_for(stored, self.settings.stale_if_error)

    # Requests.

    def add_waiter(self, slot: Slot, ticket: Ticket) -> None:
        slot.add_waiter(ticket)
        self.backlog += 1
        ticket.client.backlog += 1
        if slot.queued == "load":
            self.queues.claim(slot, ticket)

    def take_waiters(self, slot: Slot, tickets: Iterable[Ticket]) -> list[Ticket]:
        """Take those of `tickets` that still wait."""
        taken = [ticket for ticket in tickets if ticket in slot.waiters]
        for ticket in taken:
            slot.remove_waiter(ticket)
            ticket.client.backlog -= 1
        self.backlog -= len(taken)
        return taken

    def fail(self, slot: Slot, tickets: Iterable[Ticket], error: DuecacheError) -> None:
        for ticket in self.take_waiters(slot, tickets):
            self.books.failed(ticket, error, self.clock.now)

    def serve(self, slot: Slot, tickets: Iterable[Ticket]) -> None:
        now = self.clock.now
        for ticket in tickets:
            if ticket.hold:
                slot.hold(ticket, self.timers.add(now + ticket.hold, partial(self.release, ticket)))
                self.holds += 1
                if ticket.reply is not None:
                    ticket.client.held[ticket.id] = ticket
            if slot.expired is not None:
                ticket.stale = True
                self.stats.served_stale += 1
            self.books.served(ticket, slot, now)

    def release(self, ticket: Ticket) -> None:
        slot = self.slots.get(ticket.key)
        if slot is not None and ticket in slot.holders:
            self.timers.cancel(slot.release(ticket))
            self.holds -= 1
            if ticket.client.held.get(ticket.id) is ticket:
                del ticket.client.held[ticket.id]
            self.settle(slot)

    # Pins.

    def lift_pins(self, slot: Slot, error: DuecacheError) -> None:
        self.controller.unpin(slot.key)
        self.stats.pinned -= 1
        slot.unpin(slot.pins)
        slot.end_pinning(error)

    def lose_pins(self, slot: Slot, error: DuecacheError) -> None:
        """The key cannot be kept. If its pins have had their answers already, only the log can tell."""
        if not slot.pinning:
            self.stats.pins_lost += 1
            self._warn(f"key {shown(slot.key)} is no longer pinned: {error}")
        self.lift_pins(slot, error)
