"""Which adapter call goes next, and how much room there is for it.

Loads, evictions and checks each have an allowance of their own, so that a hit never waits behind slow loads,
and a load that waits for room never blocks the eviction that makes it. Room is taken before a byte is written
and given back only when an eviction has finished, so `free` is never more than what is truly free.

A few of the loads' places are kept for those that can wait much less than the loads in flight could. Those
may be slow, and nothing can hurry them once they have started.
"""

from collections import OrderedDict

from .load_order import LoadOrder, Place
from .slots import EVICTING, RESIDENT, Client, Job, Operation, Slot, Ticket

_KEPT_SHARE = 8  # One place in this many.
_PIN_WINDOW = 60.0


class JobQueues:
    def __init__(self, limit: int, concurrency: int) -> None:
        self.limit = self.free = limit
        self.leaving = 0  # room that queued and running evictions will free
        self.idle: OrderedDict[str, Slot] = OrderedDict()  # could go at once; least recently used first
        self.order = LoadOrder()
        self.loads: set[Job] = set()  # in flight
        self.calls: set[Job] = set()  # those of them that are not taken along by another
        self.blocked: list[Job] = []  # those of them that wait for more room
        self.paused = False  # no load may start
        self.open_places = concurrency - concurrency // _KEPT_SHARE
        self._concurrency = concurrency
        self._quick: dict[Operation, OrderedDict[Slot, None]] = {
            "verify": OrderedDict(),
            "evict": OrderedDict(),
        }
        self._running = dict.fromkeys(self._quick, 0)
        self._pins = Client(verify=False)

    @property
    def queued_loads(self) -> int:
        return len(self.order.slots) + len(self.loads)

    @property
    def others(self) -> int:
        """Evictions and checks in flight."""
        return sum(self._running.values())

    @property
    def has_work(self) -> bool:
        quick, running, most = self._quick, self._running, self._concurrency
        return bool(
            (quick["verify"] and running["verify"] < most)
            or (quick["evict"] and running["evict"] < most)
            or (self.order.slots and len(self.calls) < most and not self.paused)
            or self.blocked
        )

    def file(self, slot: Slot, now: float) -> None:
        """Put a slot where its state says."""
        work = slot.work()
        if work != slot.queued:
            if slot.queued == "load":
                self.order.remove(slot)
            elif slot.queued is not None:
                del self._quick[slot.queued][slot]
            slot.queue(work)
            if work == "load":
                for ticket in slot.waiters:
                    self.claim(slot, ticket)
                if slot.pins:
                    self.order.add(slot, self._pins, now, _PIN_WINDOW)
            elif work is not None:
                self._quick[work][slot] = None

        leaving = slot.room if (work == "evict" or slot.state is EVICTING) and not slot.failures else 0
        if leaving != slot.leaving:
            self.leaving += slot.count_leaving(leaving)
        if work is None and slot.state is RESIDENT and not (slot.holders or slot.pins or slot.resting):
            self.idle[slot.key] = slot
        elif slot.key in self.idle:
            del self.idle[slot.key]

    def claim(self, slot: Slot, ticket: Ticket) -> None:
        """Give a queued load its place in the line of one who waits for it."""
        window = ticket.window
        self.order.add(slot, ticket.client, ticket.time + window, window)

    def take_room(self, slot: Slot, room: int) -> None:
        """Make the slot's share of the capacity exactly `room`."""
        self.free -= slot.take_room(room)

    def set_limit(self, limit: int) -> None:
        self.free += limit - self.limit
        self.limit = limit

    def next_quick(self, now: float) -> Job | None:
        for op, queue in self._quick.items():
            if queue and self._running[op] < self._concurrency:
                slot = queue.popitem(last=False)[0]
                self._running[op] += 1
                slot.begin(op)
                return Job(op, slot, now)
        return None

    def first_load(self) -> Place | None:
        """The load to start next, if another may start."""
        calls = self.calls
        if self.paused or len(calls) >= self._concurrency:
            return None
        if len(calls) < self.open_places:
            return self.order.fairest()
        place = self.order.least_patient()
        return place if place and 2 * place.window * len(calls) <= sum(job.window for job in calls) else None

    def start_load(self, place: Place, room: int, now: float, leader: Job | None = None) -> Job:
        """`room` is what the load takes beside any copy that it revalidates."""
        slot = place.slot
        self.order.take(place)
        slot.begin("load")
        job = Job("load", slot, now, place.due, place.window, copy=slot.stored, written=slot.room)
        self.take_room(slot, slot.room + room)
        self.loads.add(job)
        if leader is None:
            job.client = place.client
            job.client.loading += 1
            self.calls.add(job)
        else:
            job.leader = leader
            leader.along += (job,)
        return job

    def finished(self, job: Job) -> None:
        if job.op != "load":
            self._running[job.op] -= 1
            return
        self.loads.remove(job)
        if job.client is not None:
            job.client.loading -= 1
            self.calls.remove(job)
        if job.granted is not None:
            self.blocked.remove(job)
            job.granted = None
