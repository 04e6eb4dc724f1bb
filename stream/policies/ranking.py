"""The keys that `fast` knows, in order of what their room is worth.

A key's *rank* is weight / size x density: the weight that it is expected to save per byte and tick
(reuse.py). Keys of one kind and about one weight / size share a queue in order of age, so the lowest rank
is at the end of some queue, and a small heap of queues finds it. The work for a request does not grow
with the capacity.

A key joins its queue when it is asked for, not when it is loaded. If its turn comes while it is still
waiting it is *passed* over, and once loaded it is the first to go.

A key in a series gets a second look when its turn comes. If a reader is approaching, the key is *claimed*:
it moves to a queue of fixed rank until the reader gets there or leaves, or its turn comes again.
"""

from collections import deque
from heapq import heapify, heappop, heappush, heapreplace
from itertools import count
from math import exp, inf, log2

from ..model import Capacity, Request
from .kinds import Kinds
from .protocol import EVICT, Move
from .queues import Entry, Queue, Shelf
from .readers import Readers
from .reuse import bucket

_CENSUS = 4096  # About so many of the keys in sight are counted at a refit, and stand for the rest.
_RECENT_SHELVES = 256
_LEAST_HISTORY = 4096
_MOST_READERS = 1 << 16


def history_limit(held: int) -> int:
    """How many absent keys to remember: eight for each one held, falling to one in a very large cache."""
    return max(_LEAST_HISTORY, held, min(8 * held, 1 << 19))


class Displaced:
    """The keys that the latest load pushed out, not counting keys worth much less than those before."""

    __slots__ = ("load", "rank", "size", "weight")

    def __init__(self) -> None:
        self.load = 0  # the number of that load, with which the keys are marked
        self.rank = 0.0  # of the last of them
        self.size = 0  # of them all
        self.weight = 0.0

    def add(self, entry: Entry, rank: float, load: int) -> None:
        if rank * 4.0 < self.rank:
            return
        if load != self.load:
            self.load, self.size, self.weight = load, 0, 0.0
        entry.displaced_by = load
        self.rank = rank
        self.size += entry.size
        self.weight += entry.weight


class Ranking:
    def __init__(self, capacity: Capacity, moves: list[Move]) -> None:
        self.entries: dict[str, Entry] = {}
        self.held = 0
        self.price = 0.0
        """What room is worth, per byte and tick: a running mean of the ranks evicted."""
        self.displaced = Displaced()
        self._slack = 0.0  # a running mean of the ticks from a key's latest request to its load
        self._moves = moves
        self._loads = 0
        self._in_bytes = capacity.in_bytes
        self._free = capacity.limit
        self._kinds = Kinds()
        self._shelves: dict[int, Shelf] = {}
        self._recent_shelves: dict[float, Shelf] = {}  # by the exact weight / size
        self._claimed: dict[int, Queue] = {}
        self._passed = Queue(0.0)
        self._heap: list[tuple[float, int, Queue]] = []  # An item is void if its queue's rank differs.
        self._turns = count()
        self._history: deque[Entry] = deque()
        self._readers = Readers(_LEAST_HISTORY)
        self._samples: list[tuple[Entry, int, int]] = []  # key, tick, and the requests it stands for
        self._tick = self._next_sample = self._next_chores = self._last_refit = 0
        self._next_refit = 32

    def touch(self, request: Request) -> Entry:
        """Learn from a request, and put its key at the young end of the right queue."""
        tick = self._tick = self._tick + 1
        key = request.key
        entry = self.entries.get(key)
        if entry is None:
            entry = self.entries[key] = Entry()
            entry.key = key
            entry.held = False
            entry.due = entry.soft = entry.paid = entry.series = entry.claimant = None
            entry.listed = entry.score = number = 0
            entry.displaced_by = -1
            weight = entry.weight = request.weight
            size = entry.size = request.size if self._in_bytes else 1
            shelf = self._recent_shelves.get(weight / size) or self._shelf(weight / size)
        else:
            gap, home = tick - entry.tick, entry.home
            home.kind.reused[bucket(gap)] += 1.0
            entry.score = self._kinds.score(entry.score, gap)
            number = self._kinds.of_repeat(entry.score, gap)
            entry.unlink()
            entry.release()
            shelf = home.shelf
            if self._in_bytes and not entry.held and request.size != entry.size:
                shelf = self._appraise(entry, request.weight, request.size)
            elif request.weight != entry.weight:
                shelf = self._appraise(entry, request.weight, entry.size)
        if request.series is not None and request.index is not None:
            number = self._place(entry, request.series, request.index) or number
        entry.tick = tick
        queue = entry.home = shelf.queue(number)
        entry.link(queue.ends.older)
        if queue.newcomer < queue.rank:
            self._offer(queue)
        if tick >= self._next_sample:
            self._sample(entry)
        return entry

    def admit(self, entry: Entry) -> None:
        """Make room for a key, and hold it."""
        self._loads += 1
        while self._free < entry.size:
            self.evict()
        entry.held = True
        self._free -= entry.size
        self.held += 1
        self._slack += (self._tick - entry.tick - self._slack) / 256.0
        if not entry.queued:
            self._enqueue(entry, self._passed)

    def evict(self) -> str:
        """Evict the key of the lowest rank. Some key must be held."""
        queue = self._lowest()
        entry = queue.last()
        self.displaced.add(entry, queue.rank, self._loads)
        self.forget(entry)
        self._moves.append((EVICT, entry.key))
        return entry.key

    def harm(self, entry: Entry, enough: float) -> float:
        """The surplus of all the keys that would go to make room for this one, counted up to `enough`."""
        harm, needed = 0.0, entry.size - self._free
        taken: list[tuple[Entry, Queue, bool]] = []  # a key, its queue, and whether it was the youngest
        while needed > 0 and harm <= enough:
            queue = self._lowest()
            victim = queue.last()
            taken.append((victim, queue, queue.young_end))
            victim.unlink()
            harm += self.surplus(victim)
            needed -= victim.size
        for victim, queue, young_end in reversed(taken):
            victim.link(queue.ends.older if young_end else queue.ends)
            self._offer(queue)
        return harm

    def remember(self, entry: Entry) -> None:
        """Keep the record of a key that is not held until the history has moved on."""
        entry.listed += 1
        self._history.append(entry)

    def forget(self, entry: Entry) -> None:
        """Stop holding a key, without a move."""
        entry.release()
        entry.unlink()
        entry.held = False
        self._free += entry.size
        self.held -= 1
        self.remember(entry)

    def resize(self, entry: Entry, size: int, weight: float) -> None:
        size = size if self._in_bytes else 1
        self._free += entry.size - size
        shelf = self._appraise(entry, weight, size)
        if shelf is not entry.home.shelf:
            entry.release()
            entry.unlink()
            entry.home = shelf.queue(entry.home.kind.number)
            self._enqueue(entry, entry.home)
            self._offer(entry.home)
        while self._free < 0:
            self.evict()

    def surplus(self, entry: Entry) -> float:
        """What holding a key from now on is expected to save, less the price of its room."""
        rent = self.price * entry.size
        surplus = entry.home.kind.surplus(self._tick - entry.tick, entry.weight, rent)
        if entry.series is not None and (
            coming := self._readers.approach(entry.series, entry.index, self._slack)
        ):
            _, chance, wait = coming
            return max(surplus, chance * entry.weight - wait * rent)
        return surplus

    def _lowest(self) -> Queue:
        """The queue whose `last` is the held key of the lowest rank. Some key must be held."""
        if self._readers.next_lapse <= self._tick:
            self._review_claims()
        heap = self._heap
        while True:
            rank, _, queue = heap[0]
            entry = queue.last()
            if rank != queue.rank:
                heappop(heap)
            elif entry is queue.ends:
                heappop(heap)
                queue.rank = inf
            elif entry.tick < queue.earliest or entry.tick > queue.latest:
                heapreplace(heap, (queue.rate(self._tick), next(self._turns), queue))
            elif not entry.held:
                entry.unlink()
            elif entry.series is None or not self._spare(entry, queue):
                return queue

    def _appraise(self, entry: Entry, weight: float, size: int) -> Shelf:
        entry.weight, entry.size = weight, size
        return self._recent_shelves.get(weight / size) or self._shelf(weight / size)

    def _shelf(self, value: float) -> Shelf:
        level = round(2 * log2(value + 1e-60))
        shelf = self._shelves.get(level)
        if shelf is None:
            shelf = self._shelves[level] = Shelf(2 ** (level / 2), self._kinds)
        if len(self._recent_shelves) >= _RECENT_SHELVES:
            self._recent_shelves.clear()
        self._recent_shelves[value] = shelf
        return shelf

    def _enqueue(self, entry: Entry, queue: Queue) -> None:
        entry.link(queue.ends.older)
        if queue.rank == inf:
            self._offer(queue)

    def _offer(self, queue: Queue) -> None:
        """Tell the heap that a queue may have a lower rank now."""
        before = queue.rank
        if queue.rate(self._tick) != before:
            heappush(self._heap, (queue.rank, next(self._turns), queue))

    # Series.

    def _place(self, entry: Entry, series: str, index: int) -> int | None:
        """Note where a key stands. Returns the number of its kind, if a forecast can be made."""
        reader = self._readers.see(series, index, self._tick)
        if entry.score and reader.born < entry.tick:
            # Claims account for readers that are on their way. The kinds learn only from surprises.
            kind, number = entry.home.kind, bucket(self._tick - entry.tick)
            kind.reused[number] -= 1.0
            kind.lost[number] += 1.0
        entry.series, entry.index = reader.series, index
        wait = self._readers.forecast(reader, self._tick)
        return None if wait is None else self._kinds.of_forecast(wait)

    def _spare(self, entry: Entry, source: Queue) -> bool:
        """Move a key to another queue if it is worth more than the one in which its turn has come."""
        entry.release()
        home = entry.home
        own = home.kind.density[bucket(self._tick - entry.tick)]
        if entry.series is not None and (
            coming := self._readers.approach(entry.series, entry.index, self._slack)
        ):
            reader, chance, wait = coming
            # Either the key is let go if those readers leave, or it then waits for new ones.
            density = max(chance / wait, 1 / (wait + (1 - chance) / own))
            if density > own:
                level = round(4 * log2(home.value * density))
                if level not in self._claimed:
                    self._claimed[level] = Queue(2 ** (level / 4))
                if self._claimed[level].value <= source.rank:
                    return False
                entry.unlink()
                entry.claimant = reader
                reader.claims[entry.key] = None
                self._enqueue(entry, self._claimed[level])
                return True
        if source.aging or home.value * own <= source.rank:
            return False
        entry.unlink()
        entry.link(home.ends)
        self._offer(home)
        return True

    def _review_claims(self) -> None:
        for key in self._readers.lapse(self._tick):
            entry = self.entries[key]
            entry.release()
            entry.unlink()
            self._enqueue(entry, self._passed)

    # Upkeep, spread over the requests.

    def _sample(self, entry: Entry) -> None:
        """Note a request for the census. The gaps are uneven, or they could fall in step with a loop."""
        tick = self._tick
        gap = 3 + len(self.entries) // _CENSUS + (tick * 0x9E3779B1 >> 16) % 3
        self._samples.append((entry, tick, gap))
        self._next_sample = tick + gap
        if tick >= self._next_chores:
            self._do_chores()

    def _do_chores(self) -> None:
        tick = self._tick
        self._trim_history()
        self._review_claims()
        self.price += (self.displaced.rank - self.price) / 8
        if tick >= self._next_refit:
            self._refit()
        elif len(self._samples) > len(self.entries):
            self._trim_samples()
        # Keys have aged, so every rank is out of date.
        queues = dict.fromkeys(queue for _, _, queue in self._heap)
        queues.update({elders: None for queue in queues if (elders := queue.retire(tick))})
        for queue in queues:
            queue.rank = inf
        filled = (queue for queue in queues if queue.ends.older is not queue.ends)
        self._heap = [(queue.rate(tick), next(self._turns), queue) for queue in filled]
        heapify(self._heap)
        self._next_chores = tick + max(16, min(self.held // 16, 1024), 4 * len(self._heap))

    def _trim_history(self) -> None:
        history, entries, tick, limit = self._history, self.entries, self._tick, history_limit(self.held)
        self._readers.limit = min(limit, _MOST_READERS)
        for _ in range(len(history) - limit):
            entry = history.popleft()
            entry.listed -= 1
            if not (entry.listed or entry.held or entry.soft) and entry.due is None:
                age = tick - entry.tick
                if not age:  # It has just been asked for, and is about to wait.
                    continue
                del entries[entry.key]
                if entry.queued:
                    entry.unlink()
                entry.home.kind.lost[bucket(age)] += 1.0
                entry.tick = 0  # It leaves the census.

    def _trim_samples(self) -> None:
        """Keep only the requests that are still the latest for their keys."""
        self._samples = [sample for sample in self._samples if sample[0].tick == sample[1]]

    def _refit(self) -> None:
        tick, held = self._tick, max(self.held, 1)
        self._trim_samples()
        for entry, then, stands_for in self._samples:
            entry.home.kind.in_sight[bucket(tick - then)] += stands_for
        self._kinds.refit(held, tick, self._slack, keep=exp((self._last_refit - tick) / max(6 * held, 8192)))
        self.displaced.rank = 0.0
        self._last_refit = tick
        self._next_refit = tick + min(tick // 8, max(2048, held // 2))
