"""Turns the controller's commands into adapter calls, and their outcomes into answers. It does no I/O.

The caller reads the clock, takes calls from `next_job`, makes them, and reports each to `finished`.
Whatever the order of those reports, every request handed in is answered exactly once, and the room taken by
objects and partial loads stays within the capacity.
"""

from collections.abc import Callable, Iterable
from functools import partial
from random import Random
from typing import cast

from ..engine.controller import Controller
from ..model import Command, DuecacheError, Request, RequestError, TooLargeError, shown
from .adapter import AdapterError, Stored, UncacheableError
from .books import Books
from .expiries import Expiries
from .job_queues import JobQueues
from .lead import Lead
from .sizes import Sizes
from .slots import ABSENT, RESIDENT, Done, Job, Slot, Ticket
from .timers import Clock, Timers

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.05, 2.0
_GRACE = 0.5  # Even a request with no slack left gets this long for retries.
_PAUSE_AFTER_FAILED_EVICTION = 1.0  # Else an outage of the back end would empty the plan.
_BARE = Stored("")


class _GiveWay(AdapterError):
    """Loads of unknown length have filled the cache between them. This one starts over, at no fault."""


class Dispatcher:
    def __init__(
        self,
        controller: Controller,
        queues: JobQueues,
        books: Books,
        lead: Lead,
        clock: Clock,
        *,
        verify: bool,
        by_size: bool,
        ttl: float | None,
        bare_keys: set[str] | None,
    ) -> None:
        """`bare_keys` is the back end, if it can be changed without a call."""
        self.slots: dict[str, Slot] = {}
        self.backlog = 0  # requests that wait for the adapter
        self.sizes = Sizes()
        self._timers = Timers()
        self._expiries = Expiries(ttl, self.slots)
        self._clock, self._bare_keys = clock, bare_keys
        self._touched: set[str] | None = None  # keys changed since a listing began
        self._listed = False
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
                    self._books.dropped(ticket, self._clock.now)
                else:
                    error = TooLargeError(f"no room for key {shown(key)} beside the pinned keys")
                    self._books.failed(ticket, error, self._clock.now)

    @property
    def due(self) -> float:
        """When `run_due` next has something to do."""
        return min(self._timers.due, self._expiries.due)

    def run_due(self) -> None:
        self._timers.run(self._clock.now)
        for key in self._expiries.take(self._clock.now):
            if (slot := self.slots.get(key)) and slot.stored is not None:
                self._discard(slot)

    def release(self, ticket: Ticket) -> None:
        slot = self.slots.get(ticket.key)
        if slot is not None and ticket in slot.holders:
            slot.release(ticket)
            self._holds -= 1
            self._settle(slot)

    def invalidate(self, key: str, done: Done) -> None:
        if key not in self.slots:
            self.slots[key] = Slot(key, 1, 0.0)
        self.slots[key].await_purge(done)
        self._discard(self.slots[key])

    def pin(self, key: str, size: int, weight: float, done: Done, owner: object) -> None:
        self.apply(self._controller.pin(key, size=size, weight=weight))
        slot = self.slots[key]
        self._books.stats.pinned += not slot.pins
        slot.pin(owner, done, self._clock.now)
        self._settle(slot)

    def unpin(self, key: str, owner: object) -> None:
        if (slot := self.slots.get(key)) is None or owner not in slot.pins:
            return
        if len(slot.pins) > 1:
            slot.unpin({owner})
        else:
            self._lift_pins(slot, RequestError("unpinned before it was loaded"))
            self._settle(slot)

    def begin_listing(self) -> None:
        self._touched = set()

    def end_listing(self, found: Iterable[Stored] | None) -> None:
        """Square what the back end listed (None: it could not) with what we believe.

        A key that had a call in flight during the listing is left for the next one.
        """
        touched, self._touched = self._touched or set(), None
        if found is None:
            return
        stats, listed = self._books.stats, {stored.key: stored for stored in found}
        for key, slot in list(self.slots.items()):
            if key not in listed and key not in touched and slot.state is RESIDENT and not slot.stale:
                stats.vanished += 1
                self._discard(slot)
        for stored in sorted(listed.values(), key=lambda stored: stored.loaded_at or 0):
            if stored.key not in self.slots and stored.key not in touched:
                stats.appeared += self._listed
                self._adopt(stored)
        self._listed = True

    def abort(self, error: DuecacheError) -> None:
        """Answer everyone who still waits with an error. Nothing may be called afterwards."""
        for slot in self.slots.values():
            for ticket in self._take_waiters(slot, len(slot.waiters)):
                self._books.failed(ticket, error, self._clock.now)
            slot.end_pinning(error)
            slot.end_purge(error)

    def next_job(self) -> Job | None:
        """The next call to make, if one may start."""
        queues = self._queues
        while True:
            if job := queues.next_quick(self._clock.now):
                return job
            if queues.blocked:
                if not self._unblock():
                    return None
                continue
            if (slot := queues.first_load()) is None:
                return None
            room = slot.size if self._in_bytes else 1
            if room <= queues.free:
                return queues.start_load(room, self._clock.now)
            if self._force_room(room):
                continue
            if (error := self._hopeless(room)) is None:
                return None
            slot.count_failure()
            self._retry_or_fail(slot, error)
            self._settle(slot)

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
        slot, stats, seconds = job.slot, self._books.stats, self._clock.now - job.started
        self._queues.finished(job)
        stats.adapter_duration[job.op].observe(seconds)
        if self._touched is not None:
            self._touched.add(slot.key)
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
                self._books.evicted(slot, self._clock.now)
            self._emptied(slot)
        elif not outcome:
            stats.vanished += 1
            slot.spoil()
        elif not slot.stale:
            self._answer(slot, self._take_waiters(slot, len(slot.waiters)))
        self._settle(slot)

    def _settle(self, slot: Slot) -> None:
        """Act on a change to a slot."""
        self._queues.file(slot)
        if slot.state is ABSENT and slot.queued is None and not slot.resting:
            if slot.wanted:
                self._controller.forget(slot.key)
            del self.slots[slot.key]

    def _discard(self, slot: Slot) -> None:
        """Get rid of the slot's present copy. A pinned key is then loaded again."""
        self.sizes.forget(slot.key)
        slot.spoil()
        if not slot.pins:
            self._unwant(slot)
        self._settle(slot)

    def _adopt(self, stored: Stored) -> None:
        now, size = self._clock.now, max(stored.size or 1, 1)
        slot = self.slots[stored.key] = Slot(stored.key, size, size if self._by_size else 1.0, stored)
        if stored.size is not None:
            self.sizes.measured(stored.key, size)
        self._queues.take_room(slot, size if self._in_bytes else 1)
        self._books.loaded(slot, now, adopted=True)
        loaded_at = now if stored.loaded_at is None else min(stored.loaded_at, now)
        if self._expiries.start(stored.key, loaded_at) <= now:
            self._discard(slot)
            return
        self._lead.settled(stored.key)
        self._queues.file(slot)
        self.apply(self._controller.adopt(stored.key, size=size, weight=slot.weight))

    def _load(self, entry: Request) -> None:
        key, queues = entry.key, self._queues
        self._lead.settled(key)
        room = entry.size if self._in_bytes else 1
        if (slot := self.slots.get(key)) is not None:
            slot.want(entry.size, entry.weight)
            queues.file(slot)
        elif self._bare_keys is None or room > queues.free:
            self.slots[key] = Slot(key, entry.size, entry.weight)
        else:
            self._bare_keys.add(key)
            slot = self.slots[key] = queues.idle[key] = Slot(key, entry.size, entry.weight, _BARE)
            queues.take_room(slot, room)
            self._books.stats.adapter_duration["load"].counts[0] += 1
            self._books.loaded(slot, self._clock.now)
            self._expiries.start(key, self._clock.now)

    def _evict(self, slot: Slot) -> None:
        if self._bare_keys is not None and self._queues.idle.pop(slot.key, None) is not None:
            self._bare_keys.discard(slot.key)
            del self.slots[slot.key]
            self._queues.take_room(slot, 0)
            self._books.stats.adapter_duration["evict"].counts[0] += 1
            self._books.evicted(slot, self._clock.now)
        else:
            slot.unwant()
            self._settle(slot)

    def _serve(self, slot: Slot, ticket: Ticket) -> None:
        if not (self._verify or ticket.hold) and slot.key in self._queues.idle:
            self._queues.idle.move_to_end(slot.key)
            self._books.served(ticket, slot.stored, self._clock.now)
            return
        if slot.state is RESIDENT and not (self._verify or slot.stale or slot.failures):
            self._answer(slot, (ticket,))
        else:
            due = ticket.deadline if ticket.delay is None else self._clock.now
            ticket.give_up = max(due, self._clock.now + _GRACE)
            slot.add_waiter(ticket, due)
            self.backlog += 1
        self._queues.file(slot)

    def _answer(self, slot: Slot, tickets: Iterable[Ticket]) -> None:
        for ticket in tickets:
            if ticket.hold:
                slot.hold(ticket)
                self._holds += 1
                self._timers.add(self._clock.now + ticket.hold, partial(self.release, ticket))
            self._books.served(ticket, slot.stored, self._clock.now)

    def _take_waiters(self, slot: Slot, count: int) -> list[Ticket]:
        taken = slot.take_waiters(count)
        self.backlog -= len(taken)
        return taken

    def _loaded(self, slot: Slot, stored: Stored) -> None:
        if stored.size is not None:
            size = max(stored.size, 1)
            if not slot.stale:
                self.sizes.measured(slot.key, size)
            self._resize(slot, size)
            if self._in_bytes:
                self._queues.take_room(slot, size)
        slot.fill(stored)
        self._books.loaded(slot, self._clock.now)
        self._expiries.start(slot.key, self._clock.now)
        if slot.pins and not slot.wanted:
            self._lift_pins(slot, TooLargeError(f"no room to pin key {shown(slot.key)} of {slot.size} bytes"))
        slot.end_pinning(None)
        self._answer(slot, self._take_waiters(slot, slot.may_serve if slot.stale else len(slot.waiters)))

    def _resize(self, slot: Slot, size: int) -> None:
        slot.resize(size, size if self._by_size and slot.weight == slot.size else slot.weight)
        self.apply(self._controller.resize(slot.key, size, weight=slot.weight))

    def _emptied(self, slot: Slot) -> None:
        self._queues.take_room(slot, 0)
        slot.empty()
        slot.end_purge(None)

    def _call_failed(self, job: Job, error: AdapterError) -> None:
        slot = job.slot
        if job.op == "load":
            self._emptied(slot)
        if isinstance(error, _GiveWay):
            slot.forgive()
        elif job.op != "evict":
            self._retry_or_fail(slot, error)
        elif slot.stored is None:
            slot.end_purge(error)
            slot.empty()
            slot.forgive()
        else:  # The copy still takes room, so the eviction is never given up. It may be damaged by now.
            if slot.failures == 1:
                self._failed_eviction = (self._clock.now, error)
            slot.spoil()
            slot.end_purge(error)
            self._retry_or_fail(slot, error)

    def _retry_or_fail(self, slot: Slot, error: AdapterError) -> None:
        """Fail the waiters who have no time for another try, and make one later for the rest."""
        backoff = min(_FIRST_BACKOFF * 2 ** min(slot.failures - 1, 16), _LONGEST_BACKOFF)
        again = self._clock.now + backoff * self._jitter.uniform(0.5, 1)
        failed = slot.take_impatient(again) if error.retry else slot.take_waiters(len(slot.waiters))
        self.backlog -= len(failed)
        for ticket in failed:
            self._books.failed(ticket, error, self._clock.now)
        if slot.pinning or (slot.pins and not error.retry and slot.state is ABSENT):
            self._lift_pins(slot, error)
        if slot.waiters or slot.pins or slot.stale:
            self._books.stats.retries += 1
            slot.rest()
            self._timers.add(again, partial(self._resume, slot))
        else:
            slot.forgive()

    def _resume(self, slot: Slot) -> None:
        slot.resume()
        self._settle(slot)

    def _lift_pins(self, slot: Slot, error: DuecacheError) -> None:
        self._controller.unpin(slot.key)
        self._books.stats.pinned -= bool(slot.pins)
        slot.unpin(slot.pins)
        slot.end_pinning(error)

    def _unwant(self, slot: Slot) -> None:
        slot.unwant()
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
        if failed and self._clock.now < failed[0] + _PAUSE_AFTER_FAILED_EVICTION:
            return False
        slot = next(iter(queues.idle.values()))
        self._books.stats.forced_evictions += 1
        self._unwant(slot)
        self._settle(slot)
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
