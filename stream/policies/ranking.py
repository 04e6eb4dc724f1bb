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
from itertools import count, islice
from math import exp, inf, log2

from ..model import Capacity, Request
from .protocol import EVICT, Move
from .queues import Entry, Queue, Shelf
from .readers import Readers
from .reuse import BUCKETS, Kind, bucket, refit

# A key's score is 0 at its first request. A repeat adds 4, or only 1 if it follows at once, since a burst
# says little about the long run. The score sets the kind, three kinds to two octaves.
_TOP_SCORE = 255
_KIND_OF = [0, *(1 + int(1.5 * log2(1 + score / 4)) for score in range(1, _TOP_SCORE + 1))]
_SCORED = _KIND_OF[-1] + 1
# A key that a reader has just passed takes its kind from the forecast wait instead, two to an octave.
_FORECASTS = 64
_CENSUS = 1024  # Keys sampled at a refit.
_LEAST_HISTORY = 4096
_MOST_READERS = 1 << 16


def history_limit(held: int) -> int:
    """How many absent keys to remember: eight for each one held, falling to one in a very large cache."""
    return max(_LEAST_HISTORY, held, min(8 * held, 1 << 19))


class Ranking:
    def __init__(self, capacity: Capacity, moves: list[Move]) -> None:
        self.entries: dict[str, Entry] = {}
        self.held = 0
        self.price = 0.0
        """What room is worth, per byte and tick: a running mean of the ranks evicted."""
        self.displaced: Entry | None = None
        """The last key evicted, not counting those worth much less than the one before."""
        self._displaced_rank = 0.0
        self._moves = moves
        self._in_bytes = capacity.in_bytes
        self._free = capacity.limit
        self._kinds = [Kind() for _ in range(_SCORED)] + [
            Kind(2 ** (n / 2 + 0.25)) for n in range(_FORECASTS)
        ]
        self._shelves: dict[int, Shelf] = {}
        self._claimed: dict[int, Queue] = {}
        self._passed = Queue(0.0)
        self._heap: list[tuple[float, int, Queue]] = []  # An item is void if its queue's rank differs.
        self._turns = count()
        self._history: deque[Entry] = deque()
        self._readers = Readers(_LEAST_HISTORY)
        self._tick = self._next_chores = self._last_refit = 0
        self._next_refit = 32
        self._burst = 0  # A repeat within this many ticks follows "at once".

    def touch(self, request: Request) -> Entry:
        """Learn from a request, and put its key at the young end of the right queue."""
        tick = self._tick = self._tick + 1
        if tick >= self._next_chores:
            self._do_chores()
        key = request.key
        entry = self.entries.get(key)
        if entry is None:
            entry = self.entries[key] = Entry()
            entry.key, entry.held = key, False
            entry.due = entry.soft = entry.series = entry.claimant = None
            entry.listed = entry.score = number = 0
            self._appraise(entry, request.weight, request.size if self._in_bytes else 1)
        else:
            age = tick - entry.tick
            entry.home.kind.reused[(age * age).bit_length()] += 1.0
            score = entry.score + (4 if age > self._burst else 1)
            if score > _TOP_SCORE:
                score = _TOP_SCORE
            entry.score, number = score, _KIND_OF[score]
            if entry.queue is not None:
                del entry.queue.entries[key]
                if entry.claimant is not None:
                    _release(entry)
            if self._in_bytes and not entry.held and request.size != entry.size:
                self._appraise(entry, request.weight, request.size)
            elif request.weight != entry.weight:
                self._appraise(entry, request.weight, entry.size)
        if request.series is not None and request.index is not None:
            number = self._place(entry, request.series, request.index) or number
        entry.tick = tick
        queue = entry.queue = entry.home = entry.shelf.queues[number] or self._open(entry.shelf, number)
        queue.entries[key] = entry
        if queue.newcomer < queue.rank:
            self._offer(queue)
        return entry

    def admit(self, entry: Entry) -> None:
        """Make room for a key, and hold it."""
        while self._free < entry.size:
            self.evict()
        entry.held = True
        self._free -= entry.size
        self.held += 1
        if entry.queue is None:
            self._enqueue(entry, self._passed)

    def evict(self) -> str:
        """Evict the key of the lowest rank. Some key must be held."""
        if self._readers.next_lapse <= self._tick:
            self._review_claims()
        heap = self._heap
        while True:
            rank, _, queue = heap[0]
            if rank != queue.rank:
                heappop(heap)
                continue
            entries = queue.entries
            if not entries:
                heappop(heap)
                queue.rank = inf
                continue
            key, entry = entries.popitem(queue.young_end)
            if not queue.earliest <= entry.tick <= queue.latest:
                entries[key] = entry
                entries.move_to_end(key, queue.young_end)
                heapreplace(heap, (queue.rate(self._tick), next(self._turns), queue))
                continue
            entry.queue = None
            if entry.held and (entry.series is None or not self._spare(entry, queue)):
                break
        if rank * 4.0 >= self._displaced_rank:
            self.displaced, self._displaced_rank = entry, rank
        entry.held = False
        self._free += entry.size
        self.held -= 1
        entry.listed += 1
        self._history.append(entry)
        self._moves.append((EVICT, key))
        return key

    def remember(self, entry: Entry) -> None:
        """Keep the record of a key that is not held until the history has moved on."""
        entry.listed += 1
        self._history.append(entry)

    def forget(self, entry: Entry) -> None:
        """Stop holding a key, without a move."""
        _dequeue(entry)
        entry.held = False
        self._free += entry.size
        self.held -= 1
        self.remember(entry)

    def resize(self, entry: Entry, size: int, weight: float) -> None:
        size, shelf = size if self._in_bytes else 1, entry.shelf
        self._free += entry.size - size
        self._appraise(entry, weight, size)
        if entry.shelf is not shelf:
            _dequeue(entry)
            number = self._kinds.index(entry.home.kind)
            entry.home = entry.shelf.queues[number] or self._open(entry.shelf, number)
            self._enqueue(entry, entry.home)
            self._offer(entry.home)
        while self._free < 0:
            self.evict()

    def surplus(self, entry: Entry) -> float:
        """What holding a key from now on is expected to save, less the price of its room."""
        rent = self.price * entry.size
        surplus = entry.home.kind.surplus(self._tick - entry.tick, entry.weight, rent)
        if entry.series is not None and (coming := self._readers.approach(entry.series, entry.index)):
            _, chance, wait = coming
            return max(surplus, chance * entry.weight - wait * rent)
        return surplus

    def _appraise(self, entry: Entry, weight: float, size: int) -> None:
        entry.weight, entry.size = weight, size
        level = round(2 * log2(weight / size + 1e-60))
        shelf = self._shelves.get(level)
        if shelf is None:
            shelf = self._shelves[level] = Shelf(2 ** (level / 2), len(self._kinds))
        entry.shelf = shelf

    def _open(self, shelf: Shelf, number: int) -> Queue:
        self._kinds[number].start()
        queue = shelf.queues[number] = Queue(shelf.value, self._kinds[number])
        return queue

    def _enqueue(self, entry: Entry, queue: Queue) -> None:
        entry.queue = queue
        queue.entries[entry.key] = entry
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
        return None if wait is None else _SCORED + min(_FORECASTS - 1, int(2 * log2(1 + wait)))

    def _spare(self, entry: Entry, source: Queue) -> bool:
        """Queue a key again if it is worth more than the queue that it has just left."""
        _release(entry)
        home = entry.home
        own = home.kind.density[bucket(self._tick - entry.tick)]
        if entry.series is not None and (coming := self._readers.approach(entry.series, entry.index)):
            reader, chance, wait = coming
            # Either the key is let go if those readers leave, or it then waits for new ones.
            density = max(chance / wait, 1 / (wait + (1 - chance) / own))
            if density > own:
                level = round(4 * log2(home.value * density))
                if level not in self._claimed:
                    self._claimed[level] = Queue(2 ** (level / 4))
                if self._claimed[level].value <= source.rank:
                    return False
                entry.claimant = reader
                reader.claims[entry.key] = None
                self._enqueue(entry, self._claimed[level])
                return True
        if source.aging or home.value * own <= source.rank:
            return False
        entry.queue = home
        home.entries[entry.key] = entry
        home.entries.move_to_end(entry.key, False)
        self._offer(home)
        return True

    def _review_claims(self) -> None:
        for key in self._readers.lapse(self._tick):
            entry = self.entries[key]
            _dequeue(entry)
            self._enqueue(entry, self._passed)

    # Upkeep, spread over the requests.

    def _do_chores(self) -> None:
        tick = self._tick
        self._trim_history()
        self._review_claims()
        self.price += (self._displaced_rank - self.price) / 8
        if tick >= self._next_refit:
            self._refit()
        # Keys have aged, so every rank is out of date.
        queues = dict.fromkeys(queue for _, _, queue in self._heap)
        queues.update({elders: None for queue in queues if (elders := queue.retire(tick))})
        for queue in queues:
            queue.rank = inf
        self._heap = [(queue.rate(tick), next(self._turns), queue) for queue in queues if queue.entries]
        heapify(self._heap)
        self._next_chores = tick + max(16, min(self.held // 16, 1024), 4 * len(self._heap))

    def _trim_history(self) -> None:
        history, entries, tick, limit = self._history, self.entries, self._tick, history_limit(self.held)
        self._readers.limit = min(limit, _MOST_READERS)
        for _ in range(len(history) - limit):
            entry = history.popleft()
            entry.listed -= 1
            if not (entry.listed or entry.held or entry.soft) and entry.due is None:
                del entries[entry.key]
                if entry.queue is not None:
                    _dequeue(entry)
                age = tick - entry.tick
                entry.home.kind.lost[(age * age).bit_length()] += 1.0

    def _refit(self) -> None:
        tick, held = self._tick, max(self.held, 1)
        stride = 1 + len(self.entries) // _CENSUS
        census = {kind: [0.0] * BUCKETS for kind in self._kinds if kind.density}
        for entry in islice(self.entries.values(), tick % stride, None, stride):
            age = tick - entry.tick
            census[entry.home.kind][(age * age).bit_length()] += stride
        refit(census, held, tick, keep=exp((self._last_refit - tick) / max(12 * held, 8192)))
        self._burst = held // 12
        self._displaced_rank = 0.0
        self._last_refit = tick
        self._next_refit = tick + min(tick // 2, max(1024, held // 2))


def _release(entry: Entry) -> None:
    if entry.claimant is not None:
        del entry.claimant.claims[entry.key]
        entry.claimant = None


def _dequeue(entry: Entry) -> None:
    _release(entry)
    if entry.queue is not None:
        del entry.queue.entries[entry.key]
        entry.queue = None
