"""How long before its deadline a load must start.

The lead has two parts. One load needs twice the worst recent latency, which leaves time for a retry. A queue
needs a *gap* for every load ahead: with the waiting keys in order of deadline, the n-th is in danger once its
deadline is nearer than that latency plus n gaps, and then the lead stretches to cover it. So a thousand
deadlines that fall together start early, and a quiet stream keeps nearly all of its slack.
"""

from math import inf

from sortedcontainers import SortedDict

_BUCKET = 0.1  # Deadlines are counted to this precision, in seconds.
_JITTER = 0.05  # For the scheduler, the garbage collector and the answer's way back.
_UNMEASURED = 0.5  # The latency assumed before the first load.
_SERIAL = 0.004  # Until a crowd of loads is measured, this much of each is taken not to overlap others.
_OWN_WORK = 0.0001  # Our own time for a load and its answer.
_SAFETY = 1.5
_WINDOW = 128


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
    def __init__(self, *, concurrency: int, tick: float, hold: float, instant: bool) -> None:
        self._concurrency, self._tick, self._hold = concurrency, tick, hold
        self._mean: float | None = 0.0 if instant else None
        self._crowded_gap: float | None = None
        self._latency = RecentMax()
        self.stalls = RecentMax()  # how late the ticks have been
        self._bucket_of: dict[str, int] = {}  # each waiting key's earliest deadline
        self._counts: SortedDict[int, int] = SortedDict()

    def expect(self, key: str, deadline: float) -> None:
        """A request waits for `key`, and no load is ordered yet."""
        if deadline < inf and (bucket := int(deadline / _BUCKET)) < self._bucket_of.get(key, inf):
            self.settled(key)
            self._bucket_of[key] = bucket
            self._counts[bucket] = self._counts.get(bucket, 0) + 1

    def settled(self, key: str) -> None:
        bucket = self._bucket_of.pop(key, None)
        if bucket is not None:
            if count := self._counts[bucket] - 1:
                self._counts[bucket] = count
            else:
                del self._counts[bucket]

    def measured(self, seconds: float, in_flight: int) -> None:
        """A load took this long, as one of `in_flight`."""
        self._latency.add(seconds)
        self._mean = _smooth(self._mean, seconds)
        if 2 * in_flight > self._concurrency:
            self._crowded_gap = _smooth(self._crowded_gap, seconds / in_flight)

    def seconds(self, now: float, queued: int, places: float) -> tuple[float, float]:
        """The lead now, and the most that it can become before another request arrives or load ends.

        `queued` loads are ordered and unfinished, and the cache has room for about `places` objects.
        """
        mean = _UNMEASURED if self._mean is None else self._mean
        worst = _UNMEASURED if self._mean is None else self._latency.value
        gap = _SAFETY * max(
            min(mean, _SERIAL) if self._crowded_gap is None else self._crowded_gap,
            mean / self._concurrency,
            (mean + self._hold) / places,  # Each load takes a place until its hold ends.
            _OWN_WORK,
        )
        lead = needed = 2 * worst + self._tick + self.stalls.value + _JITTER + queued * gap
        most = lead + len(self._bucket_of) * gap
        for bucket in self._counts.irange(maximum=(now + most) / _BUCKET):
            needed += self._counts[bucket] * gap
            if bucket * _BUCKET <= now + needed:
                lead = needed
        return lead, most


def _smooth(average: float | None, value: float) -> float:
    return value if average is None else average + (value - average) / 16
