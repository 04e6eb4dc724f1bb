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

import math
from collections import deque

from ..core import prefetch
from ..core.heaps import Heap
from ..core.links import Part
from ..core.plan import Moves
from ..core.table import Table
from ..model import Capacity, Request
from .kinds import Kinds
from .queues import Entry, Queue, Shelf
from .readers import Readers
from .reuse import bucket

_CENSUS = 4096  # About so many of the keys in sight are counted at a refit, and stand for the rest.
_LEAST_HISTORY = 4096
_MOST_READERS = 1 << 16
_SCATTER = 0x9E3779B1  # Multiplying by this makes a tick's middle bits look random.


def history_limit(held: int) -> int:
    """How many absent keys to remember: eight for each one held, falling to one in a very large cache."""
    return max(_LEAST_HISTORY, held, min(8 * held, 1 << 19))


class Displaced(Part):
    """The keys that the latest load pushed out, not counting keys worth much less than those before."""

    __slots__ = ("load", "rank", "size", "weight")

    def __init__(self) -> None:
        self.load = 0  # the number of that load, with which the keys are marked
        self.rank = 0.0  # of the last of them
        self.size = 0.0  # of them all
        self.weight = 0.0

    def add(self, entry: Entry, rank: float, load: int) -> None:
        if rank * 4.0 < self.rank:
            return
        if load != self.load:
            self.load, self.size, self.weight = load, 0.0, 0.0
        entry.displaced_by = load
        self.rank = rank
        self.size += entry.size
        self.weight += entry.weight


class Ranking(Part):
    def __init__(self, capacity: Capacity, table: Table, moves: Moves) -> None:
        self.held = 0
        self.price = 0.0
        """What room is worth, per byte and tick: a running mean of the ranks evicted."""
        self.displaced = Displaced()
        self._known = 0  # how many keys it holds, waits for or remembers
        self._slack = 0.0  # a running mean of the ticks from a key's latest request to its load
        self._table, self._moves = table, moves
        self._loads = 0
        self._in_bytes = capacity.in_bytes
        self._free = capacity.limit
        self._kinds = Kinds()
        self._shelves: dict[int, Shelf] = {}
        self._claimed: dict[int, Queue] = {}
        self._passed = Queue(0.0)
        self._heap = Heap()  # of the queues
        self._turn = 0
        self._history: deque[Entry] = deque()
        self._readers = Readers(_LEAST_HISTORY)
        self._tick = self._next_sample = self._next_chores = self._last_refit = 0
        self._next_refit = 32

    def touch(self, entry: Entry, request: Request) -> None:
        """Learn from a request, and put its key at the young end of the right queue."""
        self._tick += 1
        weight, size = float(request.weight), request.size if self._in_bytes else 1
        if not entry.known:
            entry.known = True
            self._known += 1
            number = 0
            shelf = self._appraise(entry, weight, size)
        else:
            gap, home = self._tick - entry.tick, entry.home
            home.kind.reused[bucket(gap)] += 1.0
            entry.score = self._kinds.score(entry.score, gap)
            number = self._kinds.of_repeat(entry.score, gap)
            entry.unlink()
            entry.release()
            entry.leave_census()
            if entry.held:
                size = entry.size
            changed = weight != entry.weight or size != entry.size
            shelf = self._appraise(entry, weight, size) if changed else home.shelf
        if request.series is not None and request.index is not None:
            number = self._place(entry, request.series, request.index, number)
        entry.tick = self._tick
        queue = entry.home = shelf.queue(number)
        queue.keys.append(entry)
        if queue.newcomer < queue.priority:
            self._offer(queue)
        if self._tick >= self._next_sample:
            self._sample(entry)

    def admit(self, entry: Entry) -> None:
        """Make room for a key, and hold it."""
        self._loads += 1
        while self._free < entry.size:
            self.evict()
        entry.held = True
        self._free -= entry.size
        self.held += 1
        self._slack += (self._tick - entry.tick - self._slack) / 256.0
        if entry.older is None:
            self._enqueue(entry, self._passed)

    def evict(self) -> Entry:
        """Evict the key of the lowest rank. Some key must be held."""
        entry = self._lowest()
        queue: Queue = self._heap.items[0]
        self.displaced.add(entry, queue.priority, self._loads)
        self.forget(entry)
        prefetch.referents(queue.last())
        self._moves.add("evict", entry)
        return entry

    def harm(self, entry: Entry, enough: float) -> float:
        """The surplus of all the keys that would go to make room for this one, counted up to `enough`."""
        harm, needed = 0.0, entry.size - self._free
        taken: list[tuple[Entry, Queue, bool]] = []  # a key, its queue, and whether it was the youngest
        while needed > 0 and harm <= enough:
            victim = self._lowest()
            queue = self._heap.items[0]
            taken.append((victim, queue, queue.young_end))
            victim.unlink()
            harm += self.surplus(victim)
            needed -= victim.size
        for victim, queue, young_end in reversed(taken):
            if young_end:
                queue.keys.append(victim)
            else:
                queue.keys.prepend(victim)
            self._offer(queue)
        return harm

    def remember(self, entry: Entry) -> None:
        """Keep the entry of a key that is not held until the history has moved on."""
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
            entry.home.keys.append(entry)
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

    def _lowest(self) -> Entry:
        """The held key of the lowest rank, whose queue is then the first in the heap. There must be one."""
        if self._readers.next_lapse <= self._tick:
            self._review_claims()
        while True:
            queue: Queue = self._heap.items[0]
            entry = queue.last()
            if entry is None:
                self._heap.remove(queue)
                queue.priority = math.inf
            elif entry.tick < queue.earliest or entry.tick > queue.latest:
                self._rank(queue, queue.rate(self._tick))
            elif not entry.held:
                entry.unlink()
            elif entry.series is None or not self._spare(entry, queue):
                return entry

    def _appraise(self, entry: Entry, weight: float, size: int) -> Shelf:
        entry.weight, entry.size = weight, size
        level = math.floor(2 * math.log2(weight / size + 1e-60) + 0.5)
        shelf = self._shelves.get(level)
        if shelf is None:
            shelf = self._shelves[level] = Shelf(math.pow(2, level / 2), self._kinds)
        return shelf

    def _enqueue(self, entry: Entry, queue: Queue) -> None:
        queue.keys.append(entry)
        if queue.priority == math.inf:
            self._offer(queue)

    def _offer(self, queue: Queue) -> None:
        """Tell the heap that a queue may have a lower rank now."""
        rank = queue.rate(self._tick)
        if rank != queue.priority:
            self._rank(queue, rank)

    def _rank(self, queue: Queue, rank: float) -> None:
        """Among equal ranks, the queue that has had its rank longest comes first."""
        is_new = queue.priority == math.inf
        self._turn += 1
        queue.priority, queue.turn = rank, self._turn
        if is_new:
            self._heap.push(queue)
        else:
            self._heap.replace(queue, queue)

    # Series.

    def _place(self, entry: Entry, series: str, index: int, number: int) -> int:
        """Note where a key stands. Returns the number of its kind: as given, unless there is a forecast."""
        reader = self._readers.see(series, index, self._tick)
        if entry.score and reader.born < entry.tick:
            # Claims account for readers that are on their way. The kinds learn only from surprises.
            kind, age = entry.home.kind, bucket(self._tick - entry.tick)
            kind.reused[age] -= 1.0
            kind.lost[age] += 1.0
        entry.series, entry.index = reader.series, index
        wait = self._readers.forecast(reader, self._tick)
        return self._kinds.of_forecast(wait) if wait < math.inf else number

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
                level = math.floor(4 * math.log2(home.value * density) + 0.5)
                claimed = self._claimed.get(level)
                if claimed is None:
                    claimed = self._claimed[level] = Queue(math.pow(2, level / 4))
                if claimed.value <= source.priority:
                    return False
                entry.unlink()
                entry.claimant = reader
                reader.claims[entry] = None
                self._enqueue(entry, claimed)
                return True
        if source.aging or home.value * own <= source.priority:
            return False
        entry.unlink()
        home.keys.prepend(entry)
        self._offer(home)
        return True

    def _review_claims(self) -> None:
        for entry in self._readers.lapse(self._tick):
            entry.release()
            entry.unlink()
            self._enqueue(entry, self._passed)

    # Upkeep, spread over the requests.

    def _sample(self, entry: Entry) -> None:
        """Note a request for the census. The gaps are uneven, or they could fall in step with a loop."""
        tick = self._tick
        stands_for = 3 + self._known // _CENSUS + ((tick & 0x7FFFFFFF) * _SCATTER >> 16) % 3
        entry.sampled = True
        entry.home.kind.census[tick] = stands_for
        self._next_sample = tick + stands_for
        if tick >= self._next_chores:
            self._do_chores()

    def _do_chores(self) -> None:
        tick = self._tick
        self._trim_history()
        self._review_claims()
        self.price += (self.displaced.rank - self.price) / 8
        if tick >= self._next_refit:
            self._refit()
        # Keys have aged, so every rank is out of date.
        queues = self._heap.items
        for queue in queues.copy():
            if (elders := queue.retire(tick)) is not None:
                queues.append(elders)
        self._heap = Heap()
        for queue in queues:
            queue.priority = math.inf
        for queue in queues:
            if queue.last() is not None:
                self._offer(queue)
        self._next_chores = tick + max(16, min(self.held // 16, 1024), 4 * len(self._heap.items))

    def _trim_history(self) -> None:
        limit = history_limit(self.held)
        self._readers.limit = min(limit, _MOST_READERS)
        for _ in range(len(self._history) - limit):
            entry = self._history.popleft()
            entry.listed -= 1
            age = self._tick - entry.tick  # At 0 it has just been asked for, and is about to wait.
            if age and not (entry.listed or entry.held or entry.awaited()):
                entry.unlink()
                entry.home.kind.lost[bucket(age)] += 1.0
                entry.leave_census()
                entry.wipe()
                self._table.release(entry)
                self._known -= 1

    def _refit(self) -> None:
        tick, held = self._tick, max(self.held, 1)
        keep = math.exp((self._last_refit - tick) / max(6 * held, 8192))
        self._kinds.refit(held, tick, self._slack, keep)
        self.displaced.rank = 0.0
        self._last_refit = tick
        self._next_refit = tick + min(tick // 8, max(2048, held // 2))
