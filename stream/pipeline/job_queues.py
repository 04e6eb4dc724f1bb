"""Which adapter call goes next, and whether there is room for it.

Loads go by earliest deadline. Evictions and checks have an allowance of their own, so that a hit never
waits behind slow loads, and a load that waits for room never blocks the eviction that makes it. Room is
taken before a byte is written and given back only when an eviction has finished, so `free` is never
more than what is truly free.
"""

from collections import OrderedDict, deque
from heapq import heappop, heappush
from itertools import count

from .slots import EVICTING, RESIDENT, Job, Slot


class JobQueues:
    def __init__(self, limit: int, concurrency: int) -> None:
        self.free = limit
        self.leaving = 0  # room that queued and running evictions will free
        self.idle: OrderedDict[str, Slot] = OrderedDict()  # could go at once; least recently used first
        self.loads: set[Job] = set()  # in flight
        self.others = 0  # evictions and checks in flight
        self.blocked: list[Job] = []  # loads in flight that wait for more room
        self._concurrency = concurrency
        self._by_deadline: list[tuple[float, int, Slot]] = []
        self._quick: deque[Slot] = deque()
        self._order = count()

    @property
    def queued_loads(self) -> int:
        return len(self._by_deadline) + len(self.loads)

    @property
    def has_work(self) -> bool:
        return bool(
            (self._quick and self.others < self._concurrency)
            or (self._by_deadline and len(self.loads) < self._concurrency)
            or self.blocked
        )

    def file(self, slot: Slot) -> None:
        """Put a slot where its state says. Entries that this outdates are skipped when they come up."""
        work = slot.work()
        if work == "load":
            if not isinstance(slot.queued, tuple) or slot.deadline < slot.queued[0]:
                slot.queue(entry := (slot.deadline, next(self._order), slot))
                heappush(self._by_deadline, entry)
        elif work is None:
            slot.queue(None)
        elif slot.queued is not self._quick:
            slot.queue(self._quick)
            self._quick.append(slot)

        leaving = slot.room if (work == "evict" or slot.state is EVICTING) and not slot.failures else 0
        self.leaving += slot.count_leaving(leaving)
        if work is None and slot.state is RESIDENT and not (slot.holders or slot.pins or slot.resting):
            self.idle[slot.key] = slot
        elif slot.key in self.idle:
            del self.idle[slot.key]

    def take_room(self, slot: Slot, room: int) -> None:
        """Make the slot's share of the capacity exactly `room`."""
        self.free -= slot.take_room(room)

    def next_quick(self, now: float) -> Job | None:
        while self._quick and self.others < self._concurrency:
            slot = self._quick.popleft()
            if slot.queued is self._quick and (work := slot.work()):
                self.others += 1
                slot.begin(work)
                return Job(work, slot, now)
        return None

    def first_load(self) -> Slot | None:
        """The load to start next, if another may start."""
        queue = self._by_deadline
        while queue and queue[0][2].queued is not queue[0]:
            heappop(queue)
        return queue[0][2] if queue and len(self.loads) < self._concurrency else None

    def start_load(self, room: int, now: float) -> Job:
        slot = heappop(self._by_deadline)[2]
        slot.begin("load")
        self.take_room(slot, room)
        job = Job("load", slot, now)
        self.loads.add(job)
        return job

    def finished(self, job: Job) -> None:
        if job.op != "load":
            self.others -= 1
            return
        self.loads.remove(job)
        if job.granted is not None:
            self.blocked.remove(job)
