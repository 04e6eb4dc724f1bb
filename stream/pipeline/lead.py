"""How long before its deadline a load must start.

Every load needs twice the origin's usual latency, which leaves time for a retry. A queue needs a *gap* for
every load ahead: with the waiting keys in order of deadline, the n-th is in danger once its deadline is
nearer than that latency plus n gaps, and then the lead stretches to cover it. So a thousand deadlines that
fall together start early, and a quiet stream keeps nearly all of its slack.

That much is common to all keys. A large key, or a long window, gets a *head start* of its own on top.
"""

from collections import OrderedDict
from math import inf

from sortedcontainers import SortedList

from .slots import Job
from .timings import Timings

_BUCKET = 0.1  # Deadlines are counted to this precision, in seconds.
_JITTER = 0.05  # For the scheduler, the garbage collector and the answer's way back.
_SERIAL = 0.004  # Until a crowd of loads is measured, this much of each is taken not to overlap others.
_OWN_WORK = 0.0001  # Our own time for a load and its answer.
_SAFETY = 1.5
_WINDOW = 128
# The first seconds of waiting save the most, so they are all used. Half of the rest is kept back, up to a
# limit, to ride out a short outage.
_ALL_USED, _MOST_KEPT = 5.0, 1.5
_TRANSFERS = 64  # The large loads to come that are known to share the link.


class RecentMax:
    """The largest of the last `_WINDOW` values at least, and of twice as many at most."""

    def __init__(self) -> None:
        self._older = self._newer = 0.0
        self._count = 0

    def add(self, value: float) -> None:
        self._count += 1
        if self._count % _WINDOW == 0:
            self._older, self._newer = self._newer, value
        elif value > self._newer:
            self._newer = value

    @property
    def value(self) -> float:
        return max(self._older, self._newer)


class Lead:
    def __init__(self, *, places: int, batch: int, tick: float, hold: float, instant: bool) -> None:
        """There can be `places` calls in flight, each for `batch` keys."""
        self.timings = Timings(instant=instant)
        self.stalls = RecentMax()  # how late the ticks have been
        self._places, self._batch, self._tick, self._hold = places, batch, tick, hold
        self._crowded_gap: float | None = None
        self._bucket_of: dict[str, int] = {}  # each waiting key's earliest deadline
        self._counts: dict[int, int] = {}
        self._buckets: SortedList[int] = SortedList()  # those that have a count
        self._transfers: OrderedDict[str, tuple[float, float, float]] = OrderedDict()  # start, end, length

    def expect(self, key: str, deadline: float) -> None:
        """A request waits for `key`, and no load is ordered yet."""
        if deadline < inf and (bucket := int(deadline / _BUCKET)) < self._bucket_of.get(key, inf):
            self.settled(key)
            self._bucket_of[key] = bucket
            if bucket not in self._counts:
                self._buckets.add(bucket)
            self._counts[bucket] = self._counts.get(bucket, 0) + 1

    def settled(self, key: str) -> None:
        bucket = self._bucket_of.pop(key, None)
        if bucket is not None:
            if count := self._counts[bucket] - 1:
                self._counts[bucket] = count
            else:
                del self._counts[bucket]
                self._buckets.remove(bucket)

    def measured(self, job: Job, now: float, size: int, in_flight: int) -> None:
        """A call for `size` bytes has just ended, as one of `in_flight`."""
        seconds = now - job.started
        until_heard = None if job.heard is None else job.heard - job.started
        self.timings.add(now, seconds, until_heard, size, second=job.second)
        if 2 * in_flight > self._places:
            gap = self._crowded_gap
            self._crowded_gap = seconds / in_flight if gap is None else gap + (seconds / in_flight - gap) / 16

    def one_try(self, size: int) -> float:
        """A safe time for one load of `size` bytes."""
        timings = self.timings
        return timings.usual + size * timings.seconds_per_byte + _JITTER

    def patience(self, job: Job) -> float:
        """How long to wait for a first word from the origin before a second try is the better bet.

        A load is started over once at most, and as late as its deadline allows.
        """
        if not job.window or job.second or not self.timings.straggles(job.started):
            return inf
        needed = self.one_try(job.size)
        return max(needed, job.due - job.started - needed - self.timings.usual)

    def head_start(self, key: str, size: int, slack: float, due: float) -> float:
        """How much earlier than the common lead this key's load must start."""
        early = min((slack - _ALL_USED) / 2, _MOST_KEPT) if slack > _ALL_USED else 0.0
        transfer, transfers = size * self.timings.seconds_per_byte, self._transfers
        if transfer <= self.timings.usual:
            return early
        transfers.pop(key, None)
        early += 2 * (transfer - self.timings.usual)
        early += sum(
            min(length, transfer)  # On a shared link, another load costs this one no more than that.
            for start, end, length in transfers.values()
            if start < due and end > due - early
        )
        transfers[key] = (max(due - early, due - slack), due, transfer)
        if len(transfers) > _TRANSFERS:
            transfers.popitem(last=False)
        return early

    def seconds(self, now: float, queued: int, objects: float) -> tuple[float, float]:
        """The lead now, and the most that it can become before another request arrives or load ends.

        `queued` loads are ordered and unfinished, and the cache has room for about so many `objects`.
        """
        mean, usual = self.timings.mean, self.timings.usual
        crowded = min(mean, _SERIAL) if self._crowded_gap is None else self._crowded_gap
        gap = _SAFETY * max(
            max(crowded, mean / self._places) / self._batch,
            (mean + self._hold) / objects,  # Each load takes room until its hold ends.
            _OWN_WORK,
        )
        lead = 2 * usual + self._tick + self.stalls.value + _JITTER + queued * gap
        if self.timings.straggles(now):
            lead += usual + _JITTER
        needed, most = lead, lead + len(self._bucket_of) * gap
        for bucket in self._buckets.irange(maximum=(now + most) / _BUCKET):
            needed += self._counts[bucket] * gap
            if bucket * _BUCKET <= now + needed:
                lead = needed
        return lead, most
