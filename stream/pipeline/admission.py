"""What the policy is told of a live request: its true size, and how long its load can safely be put off."""

from math import inf

from ..model import DuecacheError
from .errors import RefusedError
from .failures import Failures
from .inventory import Inventory
from .lead import Lead
from .slots import Ticket

_CROWDED_FOR = 60.0  # After an eviction, room counts as wanted for this long, whatever gap it has left.


class Admission:
    def __init__(self, inventory: Inventory, failures: Failures, lead: Lead, *, patient: bool) -> None:
        """If `patient`, a miss waits even in a cache with room to spare."""
        self._inventory, self._failures, self._lead, self._patient = inventory, failures, lead, patient
        self._controller = inventory.controller
        self._evictions, self._crowded_until = 0, -inf

    def measure(self, ticket: Ticket) -> None:
        """A measured size overrules a declared one.

        An unknown size stays 1 where sizes take room, so that nothing is evicted for a guess; the load
        corrects it before it writes. The guess then only weighs the load against a penalty or a delay.
        """
        inventory, slot = self._inventory, self._inventory.slots.get(ticket.key)
        if slot is not None and slot.stored is not None and slot.stored.size is not None and not slot.spoiled:
            size = slot.size
        elif not (size := inventory.sizes.known.get(ticket.key, 0)):
            size = inventory.sizes.expected(ticket.size)
            if inventory.in_bytes:
                if ticket.penalty is not None or ticket.delay is not None:
                    weight = inventory.weight_at(size, ticket.weight, ticket.size)
                    ticket.guessed, ticket.weight = weight != ticket.weight, weight
                return
        ticket.size, ticket.weight = size, inventory.weight_at(size, ticket.weight, ticket.size)

    def refusal(self, ticket: Ticket) -> DuecacheError | None:
        """Why a request for a key that the cache does not hold can be answered at once, if it can."""
        failures = self._failures
        if failures.pause is not None and not failures.outlasts(ticket):
            return failures.pause
        return self._inventory.refusals.of(ticket)

    def overload(self, ticket: Ticket) -> RefusedError | None:
        """There are far too many requests for the adapter: only hits are taken."""
        if (slot := self._inventory.slots.get(ticket.key)) is not None and slot.usable:
            return None
        return RefusedError(f"{self._inventory.backlog} requests wait for the origin already", "overloaded")

    def times_misses(self, now: float) -> bool:
        """Whether `time_miss` could do anything. In a full cache whose loads take no time, it cannot."""
        return bool(self._lead.timings.usual) or not (self._patient or now < self._crowded_until)

    def time_miss(self, ticket: Ticket) -> None:
        """Bring a miss's deadline forward by its head start, or to now if waiting can save nothing."""
        inventory, now = self._inventory, ticket.time
        size = inventory.sizes.expected(ticket.size)
        if not self._patient and ticket.penalty is None and self._to_spare(inventory.room_for(size), now):
            ticket.deadline = now
        elif self._lead.timings.usual and ticket.due < inf:
            early = self._lead.head_start(ticket.key, size, ticket.due - now, ticket.due)
            ticket.deadline = max(now, ticket.due - early)

    def note_evictions(self, now: float) -> None:
        evictions = self._controller.summary.evictions + self._inventory.stats.forced_evictions
        if evictions != self._evictions:
            self._evictions, self._crowded_until = evictions, now + _CROWDED_FOR

    def _to_spare(self, room: int, now: float) -> bool:
        if now < self._crowded_until or room > min(self._controller.free, self._inventory.queues.free):
            return False
        self.note_evictions(now)
        return now >= self._crowded_until
