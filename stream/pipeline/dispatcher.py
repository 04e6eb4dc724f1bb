"""Turns the controller's commands into adapter calls, and their outcomes into answers. It does no I/O.

The caller reads the clock, takes calls from `next_job`, makes them, and reports each to `finished`.
Whatever the order of those reports, every request handed in is answered exactly once, and the room taken by
objects and partial loads stays within the capacity.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from ..engine.controller import Controller
from ..model import Command, DuecacheError, Request, TooLargeError, shown
from .adapter import AdapterError, Stored
from .books import Books
from .drift import Drift
from .errors import RefusedError
from .failures import Failures, give_up
from .inventory import Abilities, Inventory
from .job_queues import JobQueues
from .lead import Lead
from .load_order import Place
from .room import Room
from .settings import Settings
from .slots import LOADING, RESIDENT, Done, Job, Slot, Ticket
from .timers import Clock

Outcome = Stored | AdapterError | bool | None
Purged = Callable[[int, DuecacheError | None], None]

_BARE = Stored("")
_PIN_PATIENCE = 2.0  # A pin is retried for this long, unless it has more slack.


class Dispatcher:
    def __init__(
        self,
        settings: Settings,
        abilities: Abilities,
        controller: Controller,
        queues: JobQueues,
        books: Books,
        lead: Lead,
        clock: Clock,
        warn: Callable[[str], None],
    ) -> None:
        self.inventory = Inventory(settings, abilities, controller, queues, books, clock, self.apply, warn)
        self.room = Room(self.inventory)
        self.failures = Failures(self.inventory, self.room, lead)
        self.drift = Drift(self.inventory, lead)
        self._batch = settings.batch if abilities.load_many else 1
        self._slots, self._bare_keys = self.inventory.slots, abilities.bare_keys
        self._controller, self._queues, self._books = controller, queues, books
        self._lead, self._clock, self._expires = lead, clock, settings.ttl is not None
        self._call_times = {op: times.counts for op, times in books.stats.adapter_duration.items()}

    def apply(self, commands: Iterable[Command]) -> None:
        slots = self._slots
        for command in commands:
            op, key = command.op, command.key
            ticket: Ticket = command.request  # type: ignore[assignment]  # `cast` would be a call.
            if op == "serve":
                self.serve(slots[key], ticket)
            elif op == "evict":
                self._evict(slots[key])
            elif op == "load":
                self._load(key, ticket)
            else:
                self._lead.settled(key)
                if op == "drop":
                    self._books.dropped(ticket, self._clock.now)
                else:
                    error = TooLargeError(f"no room for key {shown(key)} beside the pinned keys")
                    self._books.failed(ticket, error, self._clock.now)

    def serve(self, slot: Slot, ticket: Ticket) -> None:
        """Answer a request as soon as its key is really there."""
        inventory, now = self.inventory, self._clock.now
        if (
            not (ticket.client.verify or ticket.hold)
            and slot.key in self._queues.idle
            and slot.expired is None
        ):
            self._queues.idle.move_to_end(slot.key)
            self._books.served(ticket, slot, now)
            return
        if slot.state is RESIDENT and slot.usable and not (ticket.client.verify or slot.failures):
            inventory.serve(slot, (ticket,))
        else:
            ticket.give_up = give_up(now, ticket.time + ticket.window, now - ticket.time)
            inventory.add_waiter(slot, ticket)
            if self.failures.pause is not None:  # Later commands may name the slot, so it cannot go just yet.
                inventory.timers.add(now, partial(self.failures.review, slot, ticket))
        self._queues.file(slot, now)

    @property
    def due(self) -> float:
        """When `run_due` next has something to do."""
        return min(self.inventory.timers.due, self.inventory.expiries.due)

    def run_due(self) -> None:
        self.inventory.timers.run(self._clock.now)
        for when, key in self.inventory.expiries.take(self._clock.now):
            self.inventory.expire(self._slots[key], when)

    def cancel(self, ticket: Ticket) -> None:
        """Its sender no longer wants a request. A load that nobody else needs is then not started."""
        if ticket.op is not None:
            self.inventory.release(ticket)
            return
        error = RefusedError("the request was cancelled", "cancelled")
        if (slot := self._slots.get(ticket.key)) is not None and ticket in slot.waiters:
            self.inventory.fail(slot, (ticket,), error)
            self.inventory.settle(slot)
        else:
            self._controller.withdraw(ticket)
            self._lead.settled(ticket.key)
            self._books.failed(ticket, error, self._clock.now)

    def invalidate(self, keys: Sequence[str], done: Purged) -> None:
        """`done` is told how many copies there were, present or on their way, when all are gone."""
        left, removed, failure = len(keys) + 1, 0, None

        def gone(error: DuecacheError | None) -> None:
            nonlocal left, failure
            left, failure = left - 1, failure or error
            if not left:
                done(removed, failure)

        for key in keys:
            self.inventory.refusals.forget(key)
            if (slot := self._slots.get(key)) is None:
                slot = self._slots[key] = Slot(key, 1, 0.0)
            removed += not slot.spoiled and (slot.stored is not None or slot.state is LOADING)
            slot.await_purge(gone)
            self.inventory.discard(slot)
        gone(None)

    def pin(self, key: str, size: int, weight: float, slack: float, done: Done, owner: object) -> None:
        self.apply(self._controller.pin(key, size=size, weight=weight))
        slot = self._slots[key]
        self._books.stats.pinned += not slot.pins
        slot.pin(owner, done, self._clock.now + max(slack, _PIN_PATIENCE))
        self.failures.meet_pause(slot, [])
        self.inventory.settle(slot)

    def unpin(self, key: str, owner: object) -> None:
        if (slot := self._slots.get(key)) is None or owner not in slot.pins:
            return
        if len(slot.pins) > 1:
            slot.unpin({owner})
        else:
            self.inventory.lift_pins(slot, RefusedError("unpinned before it was loaded", "cancelled"))
            self.inventory.settle(slot)

    def abort(self, error: DuecacheError) -> None:
        """Answer everyone who still waits with an error. Nothing may be called afterwards."""
        for slot in self._slots.values():
            self.inventory.fail(slot, slot.waiters, error)
            slot.end_pinning(error)
            slot.end_purge(error)

    def next_job(self) -> Job | None:
        """The next call to make, if one may start. A load brings those that go `along` in the same call."""
        queues = self._queues
        while True:
            if job := queues.next_quick(self._clock.now):
                return job
            if queues.blocked and (helped := self.room.unblock()) is not None:
                if not helped:
                    return None
                continue
            if (place := queues.first_load()) is None:
                return None
            if (room := self._room_to_start(place.slot)) <= max(queues.free, 0):
                return self._start(place, room)
            if (until := self.room.stand_aside(room, place.due)) is not None:
                self.failures.put_off(place.slot, until)
            elif isinstance(made := self.room.make(room), AdapterError):
                self.failures.not_started(place.slot, made)
            elif not made:
                return None
            self.inventory.settle(place.slot)

    def finished(self, job: Job, outcome: Outcome) -> None:
        """Report a call: its error, or else what `load`, `evict` or `verify` returned."""
        inventory, slot, now = self.inventory, job.slot, self._clock.now
        self._queues.finished(job)
        inventory.stats.adapter_duration[job.op].observe(now - job.started)
        self.drift.touch(slot.key)
        slot.end(failed=isinstance(outcome, AdapterError))
        if isinstance(outcome, AdapterError):
            self.failures.call_failed(job, outcome)
        elif job.op == "load":
            self._loaded(job, outcome if isinstance(outcome, Stored) else Stored(slot.key))
        elif job.op == "evict":
            self.room.evicted(None)
            if slot.stored is not None:
                self._books.evicted(slot, now)
            inventory.empty(slot)
        elif not outcome:
            inventory.stats.vanished += 1
            slot.spoil()
        elif slot.usable:
            inventory.serve(slot, inventory.take_waiters(slot, slot.waiters))
        if self.failures.pause is not None:
            self.failures.meet_pause(slot, list(slot.waiters))
        inventory.settle(slot)

    def _room_to_start(self, slot: Slot) -> int:
        return self.inventory.room_for(slot.size) if slot.stored is None else 0

    def _start(self, place: Place, room: int) -> Job | None:
        queues = self._queues
        keys = min(self._batch, len(queues.order.slots)) if room else 1
        if queues.leaving and keys * room > max(queues.free, room):
            return None  # Evictions under way are about to make room for more of the batch.
        job = self._begin(place, room, None)
        while len(job.along) + 1 < keys and (other := queues.order.fairest()) is not None:
            if not 0 < (room := self._room_to_start(other.slot)) <= queues.free:
                break
            self._begin(other, room, job)
        if not job.along:
            job.patience = self._lead.patience(job)
        return job

    def _begin(self, place: Place, room: int, leader: Job | None) -> Job:
        job = self._queues.start_load(place, room, self._clock.now, leader)
        job.size, job.second = self.inventory.sizes.expected(place.slot.size), place.slot.restarted
        return job

    def _load(self, key: str, entry: Request) -> None:
        inventory, size, queues = self.inventory, entry.size, self._queues
        self._lead.settled(key)
        room = size if inventory.in_bytes else 1
        if self._bare_keys is not None and room <= queues.free and key not in self._slots:
            self._bare_keys.add(key)
            slot = self._slots[key] = queues.idle[key] = Slot(key, size, entry.weight, _BARE)
            queues.take_room(slot, room)
            self._call_times["load"][0] += 1
            self._books.loaded(slot, self._clock.now)
            if self._expires:
                inventory.expiries.start(key, self._clock.now)
            return
        weight = size if isinstance(entry, Ticket) and entry.guessed else entry.weight
        if key in self._slots:
            self._slots[key].want(size, weight)
            queues.file(self._slots[key], self._clock.now)
        else:
            self._slots[key] = Slot(key, size, weight)

    def _evict(self, slot: Slot) -> None:
        if self._bare_keys is not None and self._queues.idle.pop(slot.key, None) is not None:
            self._bare_keys.discard(slot.key)
            del self._slots[slot.key]
            self._queues.take_room(slot, 0)
            if self._expires:
                self.inventory.expiries.stop(slot.key)
            self._call_times["evict"][0] += 1
            self._books.evicted(slot, self._clock.now)
        else:
            slot.unwant()
            self.inventory.settle(slot)

    def _loaded(self, job: Job, stored: Stored) -> None:
        inventory, slot, now = self.inventory, job.slot, self._clock.now
        unchanged = job.copy is not None and stored.unchanged
        if job.copy is not None and not unchanged:
            self._books.evicted(slot, now)
        size = slot.size
        inventory.fill(slot, stored)
        if unchanged:
            inventory.stats.unchanged += 1
            inventory.stats.resident_bytes += slot.size - size
        else:
            self._books.loaded(slot, now)
            if job.leader is None:
                size = slot.size + sum(other.slot.size for other in job.along)
                self._lead.measured(job, now, size, len(self._queues.calls) + 1)
        inventory.expiries.start(slot.key, now)
        if slot.pins and not slot.wanted:
            inventory.lose_pins(
                slot, TooLargeError(f"no room to pin key {shown(slot.key)} of {slot.size} bytes")
            )
        slot.end_pinning(None)
        served = inventory.take_waiters(slot, slot.early if slot.spoiled else slot.waiters)
        for ticket in served:
            ticket.hit = unchanged
        inventory.serve(slot, served)
