"""Turns the controller's commands into adapter calls, and their outcomes into answers. No I/O, no clock.

The caller sets `now`, takes calls from `next_job`, makes them, and reports each to `finished`. Whatever the
order of those reports, every request handed in is answered exactly once, and the room taken by objects and
partial loads stays within the capacity.
"""

from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from random import Random
from typing import cast

from ..engine.controller import Controller
from ..model import Command, DuecacheError, Request, TooLargeError, shown
from .adapter import AdapterError, Stored, UncacheableError
from .books import Books
from .lead import Lead
from .queues import Queues
from .sizes import Sizes
from .slots import ABSENT, LOADING, RESIDENT, Done, Job, Slot, Ticket
from .timers import Timers

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.05, 2.0
_GRACE = 0.5  # Even a request with no slack left gets this long for retries.
_PAUSE_AFTER_FAILED_EVICTION = 1.0  # Else an outage of the back end would empty the plan.
_BARE = Stored("")


class _GiveWay(AdapterError):
    """Loads of unknown length have filled the cache between them. This one starts over, at no fault."""


class Dispatcher:
    def __init__(
        self, controller: Controller, queues: Queues, books: Books, lead: Lead, *, verify: bool, by_size: bool
    ) -> None:
        self.now = 0.0
        self.slots: dict[str, Slot] = {}
        self.backlog = 0  # requests that wait for the adapter
        self.sizes = Sizes()
        self.timers = Timers()
        self.on_loaded: Callable[[Slot], object] | None = None
        self.bare_keys: set[str] | None = None  # the back end, if it can be changed without a call
        self.touched: set[str] | None = None  # keys changed since a listing began
        self._controller, self._queues, self._books, self._lead = controller, queues, books, lead
        self._in_bytes = controller.capacity.in_bytes
        self._verify, self._by_size = verify, by_size
        self._holds = 0
        self._failed_eviction: tuple[float, AdapterError] | None = None
        self._jitter = Random(0)

    def apply(self, commands: Iterable[Command]) -> None:
        slots = self.slots
        for command in commands:
            op, key = command.op, command.key
            ticket: Ticket = command.request  # type: ignore[assignment]  # `cast` would be a call.
            if op == "serve":
                self._serve(slots[key], ticket)
            elif op == "evict":
                self._evict(slots[key])
            elif op == "load":
                self._load(ticket)
            else:
                self._lead.settled(key)
                if op == "drop":
                    self._books.dropped(ticket, self.now)
                else:
                    error = TooLargeError(f"no room for key {shown(key)} beside the pinned keys")
                    self._books.failed(ticket, error, self.now)

    def settle(self, slot: Slot) -> None:
        """Act on a change to a slot."""
        self._queues.file(slot)
        if slot.state is ABSENT and slot.queued is None and not slot.resting:
            if slot.wanted:
                self._controller.forget(slot.key)
            del self.slots[slot.key]

    def release(self, ticket: Ticket) -> None:
        slot = self.slots.get(ticket.key)
        if slot is not None and ticket in slot.holders:
            slot.holders.remove(ticket)
            self._holds -= 1
            self.settle(slot)

    def discard(self, slot: Slot) -> None:
        """Get rid of the slot's present copy. A pinned key is then loaded again."""
        if not slot.stale:
            slot.stale = True
            slot.may_serve = len(slot.waiters) if slot.state is LOADING else 0
        if not slot.pins:
            self._unwant(slot)
        self.settle(slot)

    def abort(self, error: DuecacheError) -> None:
        """Answer everyone who still waits with an error. Nothing may be called afterwards."""
        for slot in self.slots.values():
            for ticket in self._take_waiters(slot, len(slot.waiters)):
                self._books.failed(ticket, error, self.now)
            slot.pinning, slot.purging = _tell(slot.pinning, error), _tell(slot.purging, error)

    def next_job(self) -> Job | None:
        """The next call to make, if one may start."""
        queues = self._queues
        while True:
            if job := queues.next_quick(self.now):
                return job
            if queues.blocked:
                if not self._unblock():
                    return None
                continue
            if (slot := queues.first_load()) is None:
                return None
            room = slot.size if self._in_bytes else 1
            if room <= queues.free:
                return queues.start_load(room, self.now)
            if self._force_room(room):
                continue
            if (error := self._hopeless(room)) is None:
                return None
            slot.failures += 1
            self._retry_or_fail(slot, error)
            self.settle(slot)

    def reserve(self, job: Job, size: int, granted: Callable[[AdapterError | None], None]) -> bool:
        """A load asks to write `size` bytes in all. If it may not yet, `granted` is called later."""
        slot, queues = job.slot, self._queues
        if not self._in_bytes:
            return True
        if size > (limit := self._controller.capacity.limit):
            self.sizes.remember(slot.key, size)
            raise UncacheableError(f"it has at least {size} bytes, and the cache takes at most {limit}")
        if size > slot.size:
            self._resize(slot, size)
        if size <= slot.room or size - slot.room <= queues.free:
            queues.take_room(slot, max(size, slot.room))
            job.written = max(size, job.written)
            return True
        queues.take_room(slot, job.written)  # It waits with no more than it has used.
        job.asked, job.granted = size, granted
        queues.blocked.append(job)
        return False

    def finished(self, job: Job, outcome: Stored | AdapterError | bool | None) -> None:
        """Report a call: its error, or else what `load`, `evict` or `verify` returned."""
        slot, stats, seconds = job.slot, self._books.stats, self.now - job.started
        self._queues.finished(job)
        stats.adapter_duration[job.op].observe(seconds)
        if self.touched is not None:
            self.touched.add(slot.key)
        slot.end(failed=isinstance(outcome, AdapterError))
        if isinstance(outcome, AdapterError):
            stats.adapter_errors[job.op] += not isinstance(outcome, _GiveWay | UncacheableError)
            self._call_failed(job, outcome)
        elif job.op == "load":
            self._lead.measured(seconds, len(self._queues.loads) + 1)
            self._loaded(slot, outcome if isinstance(outcome, Stored) else Stored(slot.key))
        elif job.op == "evict":
            self._failed_eviction = None
            if slot.stored is not None:
                self._books.evicted(slot, self.now)
            self._emptied(slot)
        elif not outcome:
            stats.vanished += 1
            slot.stale = True
        elif not slot.stale:
            self._answer(slot, self._take_waiters(slot, len(slot.waiters)))
        self.settle(slot)

    def _load(self, entry: Request) -> None:
        key, queues = entry.key, self._queues
        self._lead.settled(key)
        room = entry.size if self._in_bytes else 1
        if (slot := self.slots.get(key)) is not None:
            slot.wanted = True
            if slot.state is ABSENT:
                slot.size, slot.weight = entry.size, entry.weight
            queues.file(slot)
        elif self.bare_keys is None or room > queues.free:
            self.slots[key] = Slot(key, entry.size, entry.weight)
        else:
            self.bare_keys.add(key)
            slot = self.slots[key] = queues.idle[key] = Slot(key, entry.size, entry.weight, _BARE)
            queues.take_room(slot, room)
            self._books.stats.adapter_duration["load"].counts[0] += 1
            self._books.loaded(slot, self.now)
            if self.on_loaded:
                self.on_loaded(slot)

    def _evict(self, slot: Slot) -> None:
        if self.bare_keys is not None and self._queues.idle.pop(slot.key, None) is not None:
            self.bare_keys.discard(slot.key)
            del self.slots[slot.key]
            self._queues.free += slot.room
            self._books.stats.adapter_duration["evict"].counts[0] += 1
            self._books.evicted(slot, self.now)
        else:
            slot.wanted = False
            self.settle(slot)

    def _serve(self, slot: Slot, ticket: Ticket) -> None:
        if not (self._verify or ticket.hold) and slot.key in self._queues.idle:
            self._queues.idle.move_to_end(slot.key)
            self._books.served(ticket, slot.stored, self.now)
            return
        if slot.state is RESIDENT and not (self._verify or slot.stale or slot.failures):
            self._answer(slot, (ticket,))
        else:
            due = ticket.deadline if ticket.delay is None else self.now
            ticket.give_up = max(due, self.now + _GRACE)
            slot.waiters.append(ticket)
            slot.deadline = min(slot.deadline, due)
            slot.target = ticket.target or slot.target
            self.backlog += 1
        self._queues.file(slot)

    def _answer(self, slot: Slot, tickets: Iterable[Ticket]) -> None:
        for ticket in tickets:
            if ticket.hold:
                slot.holders.add(ticket)
                self._holds += 1
                self.timers.add(self.now + ticket.hold, partial(self.release, ticket))
            self._books.served(ticket, slot.stored, self.now)

    def _take_waiters(self, slot: Slot, count: int) -> list[Ticket]:
        taken, slot.waiters = slot.waiters[:count], slot.waiters[count:]
        self.backlog -= len(taken)
        if not slot.waiters:
            slot.deadline = inf
        return taken

    def _loaded(self, slot: Slot, stored: Stored) -> None:
        if stored.size is not None:
            size = max(stored.size, 1)
            if not slot.stale:
                self.sizes.measured(slot.key, size)
            self._resize(slot, size)
            if self._in_bytes:
                self._queues.take_room(slot, size)
        slot.stored = stored
        self._books.loaded(slot, self.now)
        if self.on_loaded:
            self.on_loaded(slot)
        if slot.pins and not slot.wanted:
            self.unpin(slot, TooLargeError(f"no room to pin key {shown(slot.key)} of {slot.size} bytes"))
        slot.pinning = _tell(slot.pinning, None)
        self._answer(slot, self._take_waiters(slot, slot.may_serve if slot.stale else len(slot.waiters)))

    def _resize(self, slot: Slot, size: int) -> None:
        if self._by_size and slot.weight == slot.size:
            slot.weight = size
        slot.size = size
        self.apply(self._controller.resize(slot.key, size, weight=slot.weight))

    def _emptied(self, slot: Slot) -> None:
        self._queues.take_room(slot, 0)
        slot.stored, slot.stale = None, False
        slot.purging = _tell(slot.purging, None)

    def _call_failed(self, job: Job, error: AdapterError) -> None:
        slot = job.slot
        if job.op == "load":
            self._emptied(slot)
        if isinstance(error, _GiveWay):
            slot.failures = 0
        elif job.op != "evict":
            self._retry_or_fail(slot, error)
        elif slot.stored is None:
            slot.purging = _tell(slot.purging, error)
            slot.stale, slot.failures = False, 0
        else:  # The copy still takes room, so the eviction is never given up. It may be damaged by now.
            if slot.failures == 1:
                self._failed_eviction = (self.now, error)
            slot.stale = True
            slot.purging = _tell(slot.purging, error)
            self._retry_or_fail(slot, error)

    def _retry_or_fail(self, slot: Slot, error: AdapterError) -> None:
        """Fail the waiters who have no time for another try, and make one later for the rest."""
        backoff = min(_FIRST_BACKOFF * 2 ** min(slot.failures - 1, 16), _LONGEST_BACKOFF)
        again = self.now + backoff * self._jitter.uniform(0.5, 1)
        waiters, deadline = self._take_waiters(slot, len(slot.waiters)), slot.deadline
        for ticket in waiters:
            if error.retry and again <= ticket.give_up:
                slot.waiters.append(ticket)
                deadline = min(deadline, ticket.deadline, ticket.give_up)
            else:
                self._books.failed(ticket, error, self.now)
        slot.deadline = deadline
        self.backlog += len(slot.waiters)
        if slot.pinning or (slot.pins and not error.retry and slot.state is ABSENT):
            self.unpin(slot, error)
        if slot.waiters or slot.pins or slot.stale:
            self._books.stats.retries += 1
            slot.resting = True
            self.timers.add(again, partial(self._resume, slot))
        else:
            slot.failures = 0

    def _resume(self, slot: Slot) -> None:
        slot.resting = False
        self.settle(slot)

    def unpin(self, slot: Slot, error: DuecacheError) -> None:
        self._controller.unpin(slot.key)
        self._books.stats.pinned -= bool(slot.pins)
        slot.pins = frozenset()
        slot.pinning = _tell(slot.pinning, error)

    def _unwant(self, slot: Slot) -> None:
        slot.wanted = False
        self._controller.forget(slot.key)

    def _unblock(self) -> bool:
        """Do something for the most pressing load that waits for room. False if it can only wait."""
        queues = self._queues
        job = min(queues.blocked, key=lambda job: job.slot.deadline)
        need, error = job.asked - job.slot.room, None
        if need <= queues.free:
            queues.take_room(job.slot, job.asked)
            job.written = job.asked
        elif self._force_room(need):
            return True
        elif (error := self._hopeless(need)) is None:
            return False
        elif rivals := [other for other in queues.blocked if other is not job and other.written]:
            job, error = max(rivals, key=lambda job: job.slot.deadline), _GiveWay("made way for another load")
        queues.blocked.remove(job)
        granted, job.granted = job.granted, None
        cast(Callable[[AdapterError | None], None], granted)(error)
        return True

    def _force_room(self, need: int) -> bool:
        """Evict the idlest key, against the plan, if the room that the plan made is still in use."""
        queues, failed = self._queues, self._failed_eviction
        if queues.free + queues.leaving >= need or not queues.idle:
            return False
        if failed and self.now < failed[0] + _PAUSE_AFTER_FAILED_EVICTION:
            return False
        slot = next(iter(queues.idle.values()))
        self._books.stats.forced_evictions += 1
        self._unwant(slot)
        self.settle(slot)
        return True

    def _hopeless(self, need: int) -> AdapterError | None:
        """Why waiting will not bring `need` of room, or None if it may."""
        queues = self._queues
        if queues.free + queues.leaving >= need:
            return None
        if self._failed_eviction:
            return AdapterError(f"no room, as evictions fail: {self._failed_eviction[1]}")
        if self._holds or queues.others or queues.leaving or len(queues.loads) > len(queues.blocked):
            return None
        return AdapterError("no room: the cache is full of keys that cannot be evicted")


def _tell(listeners: tuple[Done, ...], error: DuecacheError | None) -> tuple[()]:
    for done in listeners:
        done(error)
    return ()
