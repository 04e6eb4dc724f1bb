"""How long the origin takes, as far as its recent loads tell.

Latency is read from order statistics, so that a rare slow load, a *straggler*, moves nothing. Throughput is a
least-squares line through zero, on which the largest loads weigh most. Until a large one has been seen, the
line counts the small ones' latency as transfer, so it errs towards starting early.
"""

from bisect import bisect_left, bisect_right, insort
from collections import deque
from math import inf

_UNMEASURED = 0.5  # The latency assumed before the first load,
_UNMEASURED_RATE = 10e6  # and the bytes a second.
_SAMPLES, _FEWEST_SAMPLES = 128, 4
_MEMORY = 60.0  # Seconds after which a latency is forgotten, and a transfer counts half.
_STRAGGLER = 4  # times the ninth decile
_NOTICED = 0.25  # A straggler that is slower by fewer seconds is not worth a second try.
_SMALL = 256 << 10  # Up to this many bytes, a load's whole time is taken as latency.


class Timings:
    def __init__(self, *, instant: bool) -> None:
        self.usual = 0.0 if instant else _UNMEASURED
        """The longest latency but for stragglers."""
        self.median = 0.0
        self.mean = self.usual
        """Of whole calls, stragglers included."""
        self.seconds_per_byte = 0.0 if instant else 1 / _UNMEASURED_RATE
        self._recent: deque[tuple[float, float]] = deque()  # when, and the latency
        self._sorted: list[float] = []
        self._products = self._squares = 0.0
        self._fitted_at = self._straggled_at = self._futile_until = -inf
        self._futile = 0  # second tries in a row that were slow as well

    @property
    def throughput(self) -> float:
        """One load's bytes a second, or 0 if none has been timed."""
        return self._squares / self._products if self._products else 0.0

    def straggles(self, now: float) -> bool:
        """Whether there have been stragglers of late, which are rare and which a second try gets around."""
        recent = self._futile_until <= now < self._straggled_at + 2 * _MEMORY
        return recent and len(self._sorted) >= _SAMPLES // 4

    def add(self, now: float, seconds: float, until_heard: float | None, size: int, *, second: bool) -> None:
        """A load of `size` bytes took `seconds`, and the origin began to answer after `until_heard`.

        It is a `second` try if the first was given up as a straggler.
        """
        self.mean += (seconds - self.mean) / (1 if self._fitted_at == -inf else 16)
        if (latency := seconds if size <= _SMALL else until_heard) is not None:
            self._add_latency(now, latency)
            slow = latency > self.usual + _NOTICED
            if slow or second:
                self._straggled_at = now
            if second:
                self._futile = self._futile + 1 if slow else 0
                if self._futile >= 2:  # Some keys are simply slow.
                    self._futile_until = now + 5 * _MEMORY
            seconds -= max(0.0, latency - self.usual)
        kept = 0.5 ** ((now - self._fitted_at) / _MEMORY)
        self._products = kept * self._products + size * seconds
        self._squares = kept * self._squares + size * size
        self.seconds_per_byte, self._fitted_at = self._products / self._squares, now

    def _add_latency(self, now: float, latency: float) -> None:
        recent, ordered = self._recent, self._sorted
        while len(recent) >= _SAMPLES or (len(recent) >= _FEWEST_SAMPLES and recent[0][0] < now - _MEMORY):
            del ordered[bisect_left(ordered, recent.popleft()[1])]
        recent.append((now, latency))
        insort(ordered, latency)
        self.median = ordered[len(ordered) // 2]
        self.usual = ordered[bisect_right(ordered, _STRAGGLER * ordered[len(ordered) * 9 // 10]) - 1]
