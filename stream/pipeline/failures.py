"""What follows a failed call: another try, a stale copy, a pause for the origin's sake, or errors."""

from functools import partial
from math import inf
from random import Random

from .adapter import AdapterError, NoSpaceError, UncacheableError
from .errors import StartOverError
from .inventory import Inventory
from .lead import Lead
from .room import Room
from .slots import LOADING, REVALIDATING, Job, Slot, Ticket

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.05, 2.0
_GRACE = 0.5  # Even a request with no slack left gets this long for retries.
_LONGEST_PAUSE = 600.0  # One answer's Retry-After stops every load, so it is believed only this far.


def give_up(now: float, due: float, waited: float) -> float:
    """When retries end for one whose load is ordered now. Time that we spent waiting is given back."""
    return max(due, now + max(_GRACE, min(waited, _LONGEST_BACKOFF)))


class Failures:
    def __init__(self, inventory: Inventory, room: Room, lead: Lead) -> None:
        self.pause: AdapterError | None = None
        """The answer by which the origin asked to be left alone, while that lasts."""
        self.paused_until = -inf
        self._inventory, self._room, self._lead, self._clock = inventory, room, lead, inventory.clock
        self._jitter = Random(0)

    def outlasts(self, ticket: Ticket) -> bool:
        """Whether a request can wait for the end of the pause."""
        return max(ticket.due, ticket.time + _GRACE) >= self.paused_until

    def call_failed(self, job: Job, error: AdapterError) -> None:
        inventory, slot = self._inventory, job.slot
        inventory.stats.adapter_errors[job.op] += not isinstance(error, StartOverError | UncacheableError)
        if job.op == "load":
            self._load_failed(job, error)
        elif job.op == "verify":
            self._retry_or_fail(slot, error)
        elif slot.stored is None:
            slot.end_purge(error)
            slot.empty()
            slot.forgive()
        else:  # The copy still takes room, so the eviction is never given up. It may be damaged by now.
            if slot.failures == 1:
                self._room.evicted(error)
            slot.spoil()
            slot.end_purge(error)
            self._retry_or_fail(slot, error, always_retry=True)

    def not_started(self, slot: Slot, error: AdapterError) -> None:
        slot.count_failure()
        self._retry_or_fail(slot, error)

    def put_off(self, slot: Slot, until: float) -> None:
        slot.rest()
        self._inventory.timers.add(until, partial(self._resume, slot))

    def meet_pause(self, slot: Slot, tickets: list[Ticket]) -> None:
        """Answer at once those of a slot's waiters who need the origin and cannot wait for it."""
        if self.pause is None or slot.usable or slot.state in (LOADING, REVALIDATING):
            return
        if self._excuse(slot, self.paused_until):
            return
        self._inventory.fail(slot, [ticket for ticket in tickets if not self.outlasts(ticket)], self.pause)
        if slot.pinning and slot.pin_until < self.paused_until:
            self._inventory.lose_pins(slot, self.pause)

    def review(self, slot: Slot, ticket: Ticket) -> None:
        """A request has begun to wait for the adapter during a pause."""
        if ticket in slot.waiters:
            self.meet_pause(slot, [ticket])
            self._inventory.settle(slot)

    def _load_failed(self, job: Job, error: AdapterError) -> None:
        inventory, slot, now = self._inventory, job.slot, self._clock.now
        if error.code == "not_found" and not (error.retry or slot.spoiled):
            inventory.refusals.missing(slot, error, now)
        if job.copy is None:
            inventory.empty(slot)
        else:
            inventory.queues.take_room(slot, inventory.room_for(slot.size))
            if job.heard is not None or not error.retry:  # The origin has something else now, or nothing.
                slot.spoil()
        if isinstance(error, StartOverError):
            if job.heard is None and job.patience < inf:
                inventory.stats.restarts += 1
                slot.restart()
            slot.forgive()
            return
        if isinstance(error, NoSpaceError):
            self._room.no_space()
        if error.retry_after:
            self._begin_pause(error, now + min(error.retry_after, _LONGEST_PAUSE))
        self.meet_pause(slot, list(slot.waiters))
        if not (slot.usable or self._excuse(slot, now + self._backoff(slot.excuses + 1))):
            if slot.pins and not error.retry:
                inventory.lose_pins(slot, error)
            if slot.failures == 1:  # Time in the queue does not use up the grace.
                slot.extend_patience(job.started + _GRACE)
            self._retry_or_fail(slot, error)

    def _backoff(self, failures: int) -> float:
        longest: float = min(_FIRST_BACKOFF * 2 ** min(failures - 1, 16), _LONGEST_BACKOFF)
        return longest * self._jitter.uniform(0.5, 1)

    def _retry_or_fail(self, slot: Slot, error: AdapterError, *, always_retry: bool = False) -> None:
        """Fail the waiters who have no time for another try, and make one later for the rest."""
        inventory, now, one_try = self._inventory, self._clock.now, self._lead.one_try(slot.size)
        # The backoff is cut short rather than let anyone's last chance of being on time go by.
        last_chances = (ticket.due - one_try for ticket in slot.waiters)
        soonest = now + _FIRST_BACKOFF / 2
        again = min([now + self._backoff(slot.failures), *(at for at in last_chances if at >= soonest)])
        inventory.fail(slot, [one for one in slot.waiters if one.give_up < again or not error.retry], error)
        if slot.pinning and (slot.pin_until < again or not error.retry):
            inventory.lose_pins(slot, error)
        if slot.waiters or slot.pins or always_retry:
            inventory.stats.retries += 1
            self.put_off(slot, again)
        else:
            slot.forgive()

    def _resume(self, slot: Slot) -> None:
        slot.resume()
        self.meet_pause(slot, list(slot.waiters))
        self._inventory.settle(slot)

    def _excuse(self, slot: Slot, until: float) -> bool:
        """Serve an expired copy for a while without asking the origin, if that is allowed."""
        if slot.stored is None or slot.expired is None or slot.spoiled:
            return False
        until = min(until, self._inventory.stale_until(slot.stored, slot.expired))
        if until <= self._clock.now:
            return False
        slot.excuse()
        slot.end_pinning(None)
        self._inventory.timers.add(until, partial(self._end_excuse, slot))
        return True

    def _end_excuse(self, slot: Slot) -> None:
        if slot.excused and self._inventory.slots.get(slot.key) is slot:
            slot.end_excuse()
            self.meet_pause(slot, list(slot.waiters))
            self._inventory.settle(slot)

    def _begin_pause(self, error: AdapterError, until: float) -> None:
        inventory, extension = self._inventory, until - self.paused_until
        if extension <= 0:
            return
        news = self.pause is None or extension > _GRACE  # The loads in flight tend to bring the same answer.
        self.pause, self.paused_until, inventory.queues.paused = error, until, True
        inventory.timers.add(until, self._end_pause)
        for slot in list(inventory.queues.order.slots) if news else ():
            self.meet_pause(slot, list(slot.waiters))
            inventory.settle(slot)

    def _end_pause(self) -> None:
        if self._clock.now >= self.paused_until:
            self.pause, self._inventory.queues.paused = None, False
