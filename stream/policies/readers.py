"""Who is reading which series, where they are, and how fast they go.

Requests do not say who sent them. A request for index i + 1 is taken to come from a reader last seen at
i, if there is one, and otherwise from a new reader. Each series' pace, how often it is started, and how
likely readers are to go on are all learned from that. Time is in ticks, one to a request.
"""

from bisect import bisect_left, bisect_right
from collections import OrderedDict
from heapq import heappop, heappush
from math import exp, inf

_SETTLED = 2  # The chance of going on is learned apart for a reader's first, second and later steps.
_NEAREST = 3  # Readers behind a key that are looked at.
_MEMORY = 8  # A start counts for this many times `limit` ticks.
_JUMP = 0.25  # What a start away from the usual place counts for: it is mostly an old reader seeking.
_DISCOUNT = 0.75  # Most series are rare, so one seen n times is rarer than n suggests (absolute discounting).


class Pace:
    """Running means of the ticks between a reader's steps."""

    __slots__ = ("mean", "patience", "square", "steps")

    def __init__(self, mean: float, square: float) -> None:
        self.mean, self.square, self.steps = mean, square, 1
        self.patience = 2.5 * square / mean + 4
        """How long a silence means that a reader has left. Readers that go in bursts get longer."""

    def add(self, gap: float, memory: int) -> None:
        if self.steps < memory:
            self.steps += 1
        self.mean += (gap - self.mean) / self.steps
        self.square += (gap * gap - self.square) / self.steps
        self.patience = 2.5 * self.square / self.mean + 4


class Series:
    __slots__ = ("counted", "name", "origin", "pace", "positions", "readers", "starts", "votes")

    def __init__(self, name: str, pace: Pace) -> None:
        self.name = name
        self.pace = Pace(pace.mean, pace.square)
        self.positions: list[int] = []  # sorted, and among equals the longest silent first
        self.readers: list[Reader] = []  # in the same order
        self.starts = 0.0  # a fading count of the readers that took a step, as of the tick `counted`
        self.counted = 0
        self.origin = self.votes = 0  # where most of them started, by a running majority vote


class Reader:
    __slots__ = ("born", "claims", "index", "series", "steps", "tick")

    def __init__(self, series: Series, index: int, tick: int) -> None:
        self.series, self.index = series, index
        self.born = self.tick = tick
        self.steps = 0
        self.claims: dict[str, None] = {}  # the keys that are being kept for this reader


class Readers:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        """How many series, readers and lapsed readers to remember, of each."""
        self.next_lapse = inf
        """The tick from which `lapse` has something to do."""
        self._series: OrderedDict[str, Series] = OrderedDict()
        self._lapses: list[tuple[float, int, Reader]] = []  # a heap, with one item for each reader
        self._lapsed: OrderedDict[tuple[str, int], Reader] = OrderedDict()
        self._pace = Pace(1, 1)  # over all series, and the first guess for a new one
        self._reached = [0.0] * (_SETTLED + 1)
        self._went_on = [0.0] * (_SETTLED + 1)

    def see(self, name: str, index: int, tick: int) -> Reader:
        """Move a reader on to `index`, or start one there."""
        series = self._series.get(name)
        if series is None:
            series = self._series[name] = Series(name, self._pace)
            while len(self._series) > self.limit:
                self._series.popitem(False)
        else:
            self._series.move_to_end(name)
        positions, readers = series.positions, series.readers
        at = bisect_left(positions, index - 1)
        if at < len(positions) and positions[at] == index - 1:
            del positions[at]
            reader = readers.pop(at)
            self._step(reader, tick)
        else:
            # One that was given up on may only have been slow. That is how a slower pace is learned.
            if slow := self._lapsed.pop((name, index - 1), None):
                reader, slow.series = slow, series
                self._step(reader, tick)
            else:
                reader = Reader(series, index, tick)
            heappush(self._lapses, (tick + series.pace.patience, reader.born, reader))
            self.next_lapse = tick if len(self._lapses) > self.limit else self._lapses[0][0]
        at = bisect_right(positions, index)
        positions.insert(at, index)
        readers.insert(at, reader)

        stage = reader.steps if reader.steps < _SETTLED else _SETTLED
        self._reached[stage] += 1
        if self._reached[stage] > 8192:
            self._reached[stage] /= 2
            self._went_on[stage] /= 2
        return reader

    def lapse(self, tick: int) -> list[str]:
        """Give up on readers that have been silent too long, or are too many. Returns their claims."""
        lapses, abandoned = self._lapses, list[str]()
        while lapses and (lapses[0][0] <= tick or len(lapses) > self.limit):
            planned, _, reader = heappop(lapses)
            series = reader.series
            due = reader.tick + series.pace.patience
            if due > tick and due > planned:
                heappush(lapses, (due, reader.born, reader))
                continue
            at = series.readers.index(reader, bisect_left(series.positions, reader.index))
            del series.positions[at], series.readers[at]
            abandoned += reader.claims
            self._lapsed[series.name, reader.index] = reader
            while len(self._lapsed) > self.limit:
                self._lapsed.popitem(False)
        self.next_lapse = lapses[0][0] if lapses else inf
        return abandoned

    def approach(self, series: Series, index: int, slack: float) -> tuple[Reader, float, float] | None:
        """The nearest reader behind `index`, the chance that any gets there, and the ticks until we know.

        Readers within `slack` ticks of the nearest would share its load. Keeping the key instead means
        keeping it for the last of them.
        """
        at = bisect_left(series.positions, index)
        if not at:
            return None
        onward = self._chance(_SETTLED)
        best_chance, best_steps, steps, missed = 0.0, 1.0, 0.0, 1.0
        for reader in reversed(series.readers[max(0, at - _NEAREST) : at]):
            distance = index - reader.index
            settles = 1.0
            for stage in range(reader.steps, min(_SETTLED, reader.steps + distance)):
                settles *= self._chance(stage) / onward
            through = onward**distance
            # The steps until it arrives or leaves. They count only if no nearer reader arrives.
            lasts = 1 + min(1.0, settles) * (onward - through) / (1 - onward)
            if lasts > steps:
                steps += missed * (lasts - steps)
            missed *= 1 - min(1.0, settles * through)
            if (1 - missed) * best_steps >= best_chance * steps:
                best_chance, best_steps = 1 - missed, steps
        nearest, pace = series.positions[at - 1], series.pace.mean
        convoy = nearest - series.positions[bisect_left(series.positions, nearest - int(slack / pace))]
        return series.readers[at - 1], best_chance, (best_steps + best_chance * convoy) * pace

    def forecast(self, reader: Reader, tick: int) -> float | None:
        """The ticks until a reader that has not started yet can be expected where this one is.

        None if there is no sign so far that this one reads in order.
        """
        series = reader.series
        lead = reader.index - series.origin
        if not reader.steps and (lead or not series.votes):
            return None
        if lead < 0:
            lead = reader.steps
        starts = max(self._starts(series, tick) - _DISCOUNT, 1 - _DISCOUNT)
        between_starts = min(tick, _MEMORY * self.limit) / starts
        # Readers thin out along the way, but not exponentially, since others jump in. Those have less far
        # to go, too.
        thinning = 1 + lead * (1 - self._chance(_SETTLED))
        return lead * series.pace.mean / 2 + thinning * between_starts

    def _step(self, reader: Reader, tick: int) -> None:
        series, steps = reader.series, reader.steps
        self._went_on[steps if steps < _SETTLED else _SETTLED] += 1
        if steps:  # A single step may be chance, so it says nothing about pace.
            gap = min(tick - reader.tick, 2 * max(self._pace.patience, series.pace.patience))
            self._pace.add(gap, 256)
            series.pace.add(gap, 32)
        else:
            if not series.votes:
                series.origin = reader.index
            series.starts = self._starts(series, tick) + (1 if series.origin == reader.index else _JUMP)
            series.counted = tick
            series.votes = min(8, series.votes + (1 if series.origin == reader.index else -1))
        reader.index += 1
        reader.steps = steps + 1
        reader.tick = tick

    def _starts(self, series: Series, tick: int) -> float:
        return series.starts * exp((series.counted - tick) / (_MEMORY * self.limit))

    def _chance(self, stage: int) -> float:
        chance = (self._went_on[stage] + 0.5) / (self._reached[stage] + 1)
        return chance if chance < 0.9999 else 0.9999
