"""Room for loads: granting it, making it when the plan's is in use, and doing with less on a full disk."""

from collections import deque
from collections.abc import Callable
from typing import cast

from .adapter import AdapterError, UncacheableError
from .errors import StartOverError
from .inventory import Inventory
from .slots import Job

_PAUSE_AFTER_FAILED_EVICTION = 1.0  # Else an outage of the back end would empty the plan.
_LARGE = 32  # A large load takes more than one part in so many of the capacity.
_STAND_ASIDE, _MOST_ASIDE = 0.05, 16
_BLOCK = 4096  # The least that an object takes of a disk.

Granted = Callable[[AdapterError | None], None]


class Room:
    def __init__(self, inventory: Inventory) -> None:
        self._inventory, self._queues, self._clock = inventory, inventory.queues, inventory.clock
        self._capacity = inventory.queues.limit
        self._min_free = inventory.settings.min_free_bytes
        self._failed_eviction: tuple[float, AdapterError] | None = None
        self._aside = deque([0.0] * _MOST_ASIDE, _MOST_ASIDE)  # when the latest to stand aside return
        self._stuck_until: float | None = None  # when loads stop waiting for holds to end

    def evicted(self, error: AdapterError | None) -> None:
        """An eviction has worked, or has failed for the first time."""
        self._failed_eviction = None if error is None else (self._clock.now, error)
        self._stuck_until = None

    def make(self, need: int) -> bool | AdapterError:
        """Work towards `need` of free room. True if that changed something, false if there is only waiting
        to do, and otherwise the reason why waiting will not help."""
        queues = self._queues
        if queues.free + queues.leaving >= need:
            return False
        if need > queues.limit:
            return AdapterError("no room: the disk is too full, even without the cache's other keys")
        if self._evict_idlest():
            return True
        if self._failed_eviction:
            return AdapterError(f"no room, as evictions fail: {self._failed_eviction[1]}")
        if queues.others or queues.leaving or queues.calls - {job.leader or job for job in queues.blocked}:
            return False
        if self._inventory.holds and not self._held_too_long():
            return False
        for slot in queues.order.slots:
            if slot.stored is not None:  # An expired copy is not worth keeping a load from its room.
                slot.spoil()
                self._inventory.settle(slot)
                return True
        return AdapterError("no room: the cache is full of keys that cannot be evicted", code="overloaded")

    def stand_aside(self, need: int, due: float) -> float | None:
        """Until when a large load should let others pass, if it cannot fit before other large ones end.

        Only a few do so at a time, and none that is long overdue, so none of them starves.
        """
        queues, now = self._queues, self._clock.now
        if not (self._inventory.in_bytes and queues.limit < _LARGE * need <= _LARGE * queues.limit):
            return None
        large = (job.slot.room for job in queues.loads if _LARGE * job.slot.room > queues.limit)
        overdue = now > due + self._inventory.settings.timeout
        if overdue or self._aside[0] > now or need + sum(large) <= queues.limit:
            return None
        self._aside.append(now + _STAND_ASIDE)
        return self._aside[-1]

    def reserve(self, job: Job, size: int, granted: Granted) -> bool:
        """A load asks to write `size` bytes in all. If it may not yet, `granted` is called later."""
        inventory, queues, slot = self._inventory, self._queues, job.slot
        if job.heard is None:
            job.heard = self._clock.now
        self._check_size(job, size)
        if not inventory.in_bytes:
            asked = slot.room
        elif job.copy is not None:
            asked = slot.size + size
        else:
            asked = size
            if size > slot.size:
                inventory.resize(slot, size)
        if not slot.holders and (asked <= slot.room or asked - slot.room <= queues.free):
            queues.take_room(slot, max(asked, slot.room))
            job.written = max(asked, job.written)
            return True
        if inventory.in_bytes:
            queues.take_room(slot, job.written)  # It waits with no more than it has used.
        job.asked, job.granted = asked, granted
        queues.blocked.append(job)
        return False

    def unblock(self) -> bool | None:
        """Do something for the most pressing load that waits for room. False if it can only wait.

        None if there is no such load. One that is to replace a held copy waits for its readers instead.
        """
        queues = self._queues
        blocked = [job for job in queues.blocked if not job.slot.holders]
        if not blocked:
            return None
        error: AdapterError | None = None
        job = min(blocked, key=lambda job: job.due)
        if (need := job.asked - job.slot.room) <= max(queues.free, 0):
            queues.take_room(job.slot, job.asked)
            job.written = job.asked
        elif isinstance(made := self._make_beside(job, need), bool):
            return made
        elif job.copy is not None:
            error = StartOverError("made way for its successor")
        elif rivals := [other for other in queues.blocked if other is not job and other.written]:
            job, error = max(rivals, key=lambda job: job.due), StartOverError("made way for another load")
        elif any(other.slot.room for other in queues.loads if other is not job):
            error = StartOverError("made way for the rest of its batch")
        else:
            error = made
        queues.blocked.remove(job)
        granted, job.granted = job.granted, None
        cast(Granted, granted)(error)
        return True

    def on_disk(self, free: int | None) -> None:
        """The back end has `free` bytes left, or cannot tell. The cache shrinks or grows back to suit."""
        inventory, limit = self._inventory, self._capacity
        if free is not None:
            spare, loads = free - self._min_free, self._queues.loads
            if inventory.in_bytes:
                limit = inventory.stats.resident_bytes + sum(job.received for job in loads) + spare
            else:
                objects = inventory.stats.resident_objects + sum(job.received > 0 for job in loads)
                limit = objects + spare // max(round(inventory.sizes.mean), _BLOCK)
        self._limit_to(limit)

    def no_space(self) -> None:
        """A write has failed for lack of space. Until the next `on_disk`, each load needs an eviction."""
        self._limit_to(self._queues.limit - max(self._queues.free, 0))

    def _limit_to(self, limit: int) -> None:
        queues = self._queues
        queues.set_limit(min(max(limit, 0), self._capacity))
        self._inventory.stats.room_withheld = self._capacity - queues.limit
        while queues.limit < self._capacity and queues.free + queues.leaving < 0 and self._evict_idlest():
            pass

    def _make_beside(self, job: Job, need: int) -> bool | AdapterError:
        return self.make(job.asked if job.asked > self._queues.limit else need)

    def _check_size(self, job: Job, size: int) -> None:
        slot, largest = job.slot, self._inventory.largest
        if size > largest:
            self._inventory.refusals.too_large(slot, size, self._clock.now)
        elif slot.pins or not slot.waiters or any(size <= ticket.largest for ticket in slot.waiters):
            return
        else:
            largest = max(ticket.largest for ticket in slot.waiters)
        reason = f"it has at least {size} bytes, and the cache takes at most {largest}"
        raise UncacheableError(reason, code="too_large")

    def _evict_idlest(self) -> bool:
        """Evict a key against the plan, if one can go."""
        idle, failed = self._queues.idle, self._failed_eviction
        if not idle or (failed and self._clock.now < failed[0] + _PAUSE_AFTER_FAILED_EVICTION):
            return False
        slot = next(iter(idle.values()))
        self._inventory.stats.forced_evictions += 1
        self._inventory.unwant(slot)
        self._inventory.settle(slot)
        return True

    def _held_too_long(self) -> bool:
        if self._stuck_until is None:
            self._stuck_until = self._clock.now + self._inventory.settings.timeout
            self._inventory.timers.add(self._stuck_until, lambda: None)  # Loads are looked at after a timer.
        return self._clock.now >= self._stuck_until
