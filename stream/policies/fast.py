"""The policy for ordinary traffic: load as late as pays, and evict what is expected to save the least.

This file decides when to load and when to drop. ranking.py decides what to evict.
"""

from heapq import heappop, heappush
from math import inf

from ..model import Capacity, Delay, Request
from .protocol import DROP, LOAD, Move
from .queues import Entry
from .ranking import Ranking

_LOOK_PAST = 32  # How many heavy keys a batch of light ones looks past.
_RATE_WINDOW = 1024  # The fewest ticks over which the request rate is measured, once there are so many.


class Fast:
    def __init__(self, capacity: Capacity) -> None:
        self.moves: list[Move] = []
        self.due = inf
        self.cost = 0.0
        self._ranking = Ranking(capacity, self.moves)
        self._agenda: list[tuple[float, int, Entry]] = []  # a heap: when, the request's tick, its key
        self._soft = 0  # requests in the entries' `soft`
        self._forgone = 0.0  # penalties above the weight, paid for waiting keys to spare those held
        self._now = -inf
        self._marks: list[tuple[int, float]] = []  # ticks and their times

    def arrive(self, request: Request) -> bool:
        self._now = request.time
        entry = self._ranking.touch(request)
        if entry.held:
            return True
        if request.penalty is None and request.delay is None:
            due = request.deadline
        else:
            due = self._take_soft(entry, request)
        if request.penalty is None:
            if entry.due is not None and entry.due <= due:
                return False
            entry.due = due
        heappush(self._agenda, (due, entry.tick, entry))
        if due < self.due:
            self.due = due
        return False

    def step(self) -> None:
        agenda = self._agenda
        if not agenda:
            return
        due, tick, entry = heappop(agenda)
        if self._now < due < inf:
            self._now = due
        if entry.due == due:
            self._load_due(entry)
        elif entry.soft is not None and tick in entry.soft:
            self._load_or_drop(entry, entry.soft, tick)
        self.due = agenda[0][0] if agenda else inf

    def windows(self) -> int:
        return max(len(self._agenda), self._soft)

    def held(self) -> list[str]:
        return [key for key, entry in self._ranking.entries.items() if entry.held]

    def shed(self) -> str | None:
        return self._ranking.evict() if self._ranking.held else None

    def forget(self, key: str) -> None:
        entry = self._ranking.entries.get(key)
        if entry is not None and entry.held:
            self._ranking.forget(entry)

    def resize(self, key: str, size: int, weight: float) -> None:
        entry = self._ranking.entries.get(key)
        if entry is not None and entry.held:
            self._ranking.resize(entry, size, weight)

    def report(self) -> dict[str, float]:
        return {}

    def _load_due(self, entry: Entry) -> None:
        if entry.displaced_by == self._ranking.displaced.load:
            self._batch(entry)
        self._load(entry)

    def _load(self, entry: Entry) -> None:
        self._ranking.admit(entry)
        self.moves.append((LOAD, entry.key))
        self.cost += entry.weight
        entry.due = entry.paid = None
        if entry.soft is not None:
            for request in entry.soft.values():
                if request.delay is not None:
                    self.cost += request.delay.cost(self._now - request.time)
            self._soft -= len(entry.soft)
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
        skipped: list[tuple[float, int, Entry]] = []
        while budget > 0 and agenda and len(skipped) < _LOOK_PAST:
            _, tick, entry = item = heappop(agenda)
            if entry is back or (entry.due is None and not (entry.soft and tick in entry.soft)):
                continue
            wanted = entry.due is not None or entry.penalties > entry.weight
            if wanted and entry.size <= largest and entry.weight <= min(heaviest, budget):
                budget -= entry.weight
                entry.unlink()  # So it is the first to go, and the next one takes its room.
                self._load(entry)
            else:
                skipped.append(item)
        for item in skipped:
            heappush(agenda, item)

    def _take_soft(self, entry: Entry, request: Request) -> float:
        """Note a request that has a penalty or a delay, and say when to deal with it."""
        if entry.soft is None:
            entry.soft, entry.penalties = {}, 0.0
        entry.soft[entry.tick] = request
        entry.penalties += request.penalty or 0
        self._soft += 1
        if request.delay is None:
            return request.deadline
        most = entry.weight if request.penalty is None else min(entry.weight, request.penalty)
        wait = min(self._patience(entry, request.delay, len(entry.soft)), request.delay.longest_wait(most))
        return min(request.deadline, request.time + wait)

    def _load_or_drop(self, entry: Entry, soft: dict[int, Request], tick: int) -> None:
        """A request with a penalty is due. A load also spares the other waiters, and may earn hits.

        Penalties that holding the key would have saved count too, so small ones add up to a load.
        """
        paid, since = entry.paid or (0.0, entry.tick)
        paid = max(0.0, paid - self._ranking.price * entry.size * (entry.tick - since))
        if entry.due is not None or self._pays(entry, soft[tick], paid):
            self._load_due(entry)
            return
        request = soft.pop(tick)
        self._soft -= 1
        entry.penalties -= request.penalty or 0
        entry.paid = (paid + (request.penalty or 0), entry.tick)
        self.cost += request.penalty or 0
        if request.delay is not None:
            self.cost += request.delay.cost(self._now - request.time)
        self.moves.append((DROP, request))
        if not soft:
            entry.soft = None
            self._ranking.remember(entry)

    def _pays(self, entry: Entry, request: Request, paid: float) -> bool:
        """Whether a load gains more than is lost with all the keys that it would push out.

        What is expected of a key never seen before rests on other keys alone. So against those that are
        held it counts half: if it does come back, that was one miss.

        Keys that wait can share one such loss (`_batch`). So what declining them has cost adds up, and
        once it has reached the loss, the room is made.
        """
        saving = entry.penalties - entry.weight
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
        return inf

    def _rate(self, tick: int) -> float:
        """Requests a second, of late; 0 if no time has passed."""
        marks = self._marks
        if not marks or tick - marks[-1][0] >= _RATE_WINDOW:
            marks[:] = [*marks[-1:], (tick, self._now)]
        then, time = marks[0]
        return (tick - then) / (self._now - time) if self._now - time > 1e-9 else 0.0
