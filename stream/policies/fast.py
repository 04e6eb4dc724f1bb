"""The policy for ordinary traffic: load as late as pays, and evict what is expected to save the least.

This file decides when to load and when to drop. ranking.py decides what to evict.
"""

import math

from ..core.agenda import Agenda, Event
from ..core.plan import Plan
from ..core.table import Record, Table
from ..model import Capacity, Delay, Request
from .queues import Entry, Soft
from .ranking import Ranking

_LOOK_PAST = 32  # How many heavy keys a batch of light ones looks past.
_RATE_WINDOW = 1024  # The fewest ticks over which the request rate is measured, once there are so many.


class Due(Event):
    """When to deal with a request. Its turn is the request's tick."""

    __slots__ = ("entry",)

    entry: Entry


class Fast(Plan):
    def __init__(self, capacity: Capacity) -> None:
        super().__init__(Table(Entry))
        self._ranking = Ranking(capacity, self.table, self.moves)
        self._agenda = Agenda(Due)
        self._soft = 0  # waiting requests with a penalty or a delay
        self._forgone = 0.0  # penalties above the weight, paid for waiting keys to spare those held
        self._now = -math.inf
        self._marks: list[tuple[int, float]] = []  # ticks and their times

    def take(self, record: Record, request: Request) -> bool:
        self._now = request.time
        entry: Entry = record  # type: ignore[assignment]  # The table makes no others.
        self._ranking.touch(entry, request)
        if entry.held:
            return True
        if request.penalty is None and request.delay is None:
            due = request.deadline
        else:
            due = self._take_soft(entry, request)
        if request.penalty is None:
            if entry.must_load and entry.due <= due:
                return False
            entry.must_load = True
            entry.due = due
        event = self._agenda.blank()
        event.time, event.turn, event.entry = due, entry.tick, entry
        self._agenda.push(event)
        self.due = self._agenda.due
        return False

    def step(self) -> None:
        if not self._agenda.count:
            return
        if self._now < self.due < math.inf:
            self._now = self.due
        event = self._agenda.pop()
        entry = event.entry
        if entry.must_load and entry.due == event.time:
            self._load_due(entry)
        elif entry.soft is not None and event.turn in entry.soft.waiting:
            self._load_or_drop(entry, entry.soft, event.turn)
        self._agenda.recycle(event)
        self.due = self._agenda.due

    def windows(self) -> int:
        return max(self._agenda.count, self._soft)

    def held(self) -> list[Record]:
        return [record for record in self.table.records.values() if _held(record) is not None]

    def shed(self) -> Record | None:
        return self._ranking.evict() if self._ranking.held else None

    def forget(self, key: str) -> None:
        if (entry := _held(self.table.find(key))) is not None:
            self._ranking.forget(entry)

    def resize(self, key: str, size: int, weight: float) -> None:
        if (entry := _held(self.table.find(key))) is not None:
            self._ranking.resize(entry, size, weight)

    def _load_due(self, entry: Entry) -> None:
        if entry.displaced_by == self._ranking.displaced.load:
            self._batch(entry)
        self._load(entry)

    def _load(self, entry: Entry) -> None:
        self._ranking.admit(entry)
        self.moves.add("load", entry)
        self.cost += entry.weight
        entry.must_load = False
        if entry.soft is not None:
            for request in entry.soft.waiting.values():
                self.cost += request._delay_cost(self._now)
            self._soft -= len(entry.soft.waiting)
            entry.soft = None

    def _batch(self, back: Entry) -> None:
        """A key is back for the room that it has just given up. First pass light keys through that room.

        Otherwise each of them could empty it again when its own deadline comes. Together they weigh no more
        than the keys that gave up the room, so if this was needless it has at most doubled what those cost.
        Keys up to twice as large as the room pass too, or sizes that creep up would each empty it anew.
        """
        agenda, displaced = self._agenda, self._ranking.displaced
        budget, heaviest, largest = displaced.weight, displaced.weight / 2, 2 * displaced.size
        displaced.weight = 0.0
        skipped: list[Due] = []
        while budget > 0 and agenda.count and len(skipped) < _LOOK_PAST:
            event = agenda.pop()
            entry, soft = event.entry, event.entry.soft
            if entry is back or not (entry.must_load or (soft is not None and event.turn in soft.waiting)):
                continue
            wanted = entry.must_load or (soft is not None and soft.penalties > entry.weight)
            if wanted and entry.size <= largest and entry.weight <= min(heaviest, budget):
                budget -= entry.weight
                entry.unlink()  # So it is the first to go, and the next one takes its room.
                self._load(entry)
            else:
                skipped.append(event)
        for event in skipped:
            agenda.push(event)

    def _take_soft(self, entry: Entry, request: Request) -> float:
        """Note a request that has a penalty or a delay, and say when to deal with it."""
        soft = entry.soft
        if soft is None:
            soft = entry.soft = Soft()
        soft.waiting[entry.tick] = request
        soft.penalties += float(request.penalty or 0)
        self._soft += 1
        if request.delay is None:
            return request.deadline
        most = entry.weight if request.penalty is None else min(entry.weight, float(request.penalty))
        patience = self._patience(entry, request.delay, len(soft.waiting))
        return min(request.deadline, request.time + min(patience, request.delay.longest_wait(most)))

    def _load_or_drop(self, entry: Entry, soft: Soft, tick: int) -> None:
        """A request with a penalty is due. A load also spares the other waiters, and may earn hits.

        Penalties that holding the key would have saved count too, so small ones add up to a load.
        """
        paid = max(0.0, soft.paid - self._ranking.price * entry.size * (entry.tick - soft.paid_at))
        if entry.must_load or self._pays(entry, soft.waiting[tick], soft.penalties, paid):
            self._load_due(entry)
            return
        request = soft.waiting.pop(tick)
        self._soft -= 1
        penalty = float(request.penalty or 0)
        soft.penalties -= penalty
        soft.paid, soft.paid_at = paid + penalty, entry.tick
        self.cost += penalty + request._delay_cost(self._now)
        self.moves.drop(entry, request)
        if not soft.waiting:
            soft.waiting, soft.penalties = {}, 0.0  # rid of the old table and the rounding error
            self._ranking.remember(entry)

    def _pays(self, entry: Entry, request: Request, penalties: float, paid: float) -> bool:
        """Whether a load gains more than is lost with all the keys that it would push out.

        What is expected of a key never seen before rests on other keys alone. So against those that are
        held it counts half: if it does come back, that was one miss.

        Keys that wait can share one such loss (`_batch`). So what declining them has cost adds up, and
        once it has reached the loss, the room is made.
        """
        saving = penalties - entry.weight
        gain = saving + max(paid, self._ranking.surplus(entry))
        if gain < 0:
            return False
        if not entry.score:
            gain = (gain + max(0.0, saving)) / 2
        shared = saving > 0 and request.deadline > request.time
        enough = gain + self._forgone if shared else gain
        harm = self._ranking.harm(entry, enough)
        if shared and harm > gain:
            self._forgone = self._forgone + saving if harm > enough else 0.0
        return harm <= enough

    def _patience(self, entry: Entry, delay: Delay, waiters: int) -> float:
        """For how many seconds waiting costs less than it gains.

        A key that is not loaded yet gathers requests as if it were held, and takes no room. So waiting
        gains the price of the room or the worth of those requests, whichever is less.
        """
        rate = self._rate(entry.tick)
        rent = self._ranking.price * entry.size * rate
        times, costs = delay.times, delay.costs
        for end in range(1, len(times)):
            slope = waiters * (costs[end] - costs[end - 1]) / (times[end] - times[end - 1])
            if not slope:
                continue
            if slope >= rent or not entry.weight:
                return times[end - 1]
            worthwhile = entry.home.kind.age_at(slope / rate / entry.weight) / rate
            if worthwhile < times[end] or end == len(times) - 1:
                return max(worthwhile, times[end - 1])
        return math.inf

    def _rate(self, tick: int) -> float:
        """Requests a second, of late; 0 if no time has passed."""
        marks = self._marks
        if not marks or tick - marks[-1][0] >= _RATE_WINDOW:
            marks[:] = [*marks[-1:], (tick, self._now)]
        then, time = marks[0]
        return (tick - then) / (self._now - time) if self._now - time > 1e-9 else 0.0


def _held(record: Record | None) -> Entry | None:
    entry: Entry | None = record  # type: ignore[assignment]
    return entry if entry is not None and entry.held else None
