"""Who is reading which series, where they are, and how fast they go.

Requests do not say who sent them. A request is taken to come from a reader last seen one step before its
index, if there is one, and otherwise from a new reader. Each series' step and pace, how often it is started,
and how likely readers are to go on are all learned from that. Time is in ticks, one to a request.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from typing import Any

from ..core.heaps import Heap, Item
from ..core.links import Link, Part, Ring

_SETTLED = 2  # The chance of going on is learned apart for a reader's first, second and later steps.
_NEAREST = 3  # Readers behind a key that are looked at.
_UNEVEN = 2.25  # A step may be this many times the mean: whole seconds can go up by 1 and 2 in turn.
_MEMORY = 8  # A start counts for this many times `limit` ticks.
_JUMP = 0.25  # What a start away from the usual place counts for: it is mostly an old reader seeking.
_DISCOUNT = 0.75  # Most series are rare, so one seen n times is rarer than n suggests (absolute discounting).


class Pace(Part):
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


class Stride(Part):
    """By how much a series' index goes up at a step: by 1, or by a segment's duration, which may vary.

    A reader leaves no index out, so the distance back to the nearest reader is one step, unless it has
    jumped. Jumps differ from one another. So a distance that is far from the mean replaces it only when
    it comes twice in a row.
    """

    __slots__ = ("mean", "rival")

    def __init__(self, mean: float) -> None:
        self.mean = mean
        self.rival = 0.0  # the last distance, if it was far from the mean

    def is_step(self, distance: float) -> bool:
        """Learn from the distance back to the nearest reader, and say whether that reader has come here."""
        if self.mean / _UNEVEN < distance < self.mean * _UNEVEN:
            self.mean, self.rival = self.mean + (distance - self.mean) / 8, 0.0
        elif abs(distance - self.rival) < self.rival / 4:
            self.mean, self.rival = (distance + self.rival) / 2, 0.0
        else:
            self.rival = distance
        return distance < self.mean * _UNEVEN

    def steps(self, distance: float) -> float:
        """A whole number, though it can be too large for a 64-bit one."""
        return (distance / self.mean + 0.5) // 1


class Track(Part):
    """Readers in order of their index, and among equals the longest silent first."""

    __slots__ = ("indexes", "readers")

    def __init__(self) -> None:
        self.indexes: list[int] = []
        self.readers: list[Reader] = []

    def add(self, reader: Reader) -> None:
        at = bisect_right(self.indexes, reader.index)
        self.indexes.insert(at, reader.index)
        self.readers.insert(at, reader)

    def remove(self, reader: Reader) -> None:
        at = self.readers.index(reader, bisect_left(self.indexes, reader.index))
        del self.indexes[at], self.readers[at]

    def behind(self, index: int) -> Reader | None:
        """The first of the readers that are nearest before `index`."""
        at = bisect_left(self.indexes, index)
        return self.readers[bisect_left(self.indexes, self.indexes[at - 1])] if at else None


class Series(Link):
    __slots__ = ("active", "counted", "lapsed", "name", "origin", "pace", "starts", "stride", "votes")

    def __init__(self, name: str, pace: Pace, stride: float) -> None:
        self.name = name
        self.pace = Pace(pace.mean, pace.square)
        self.stride = Stride(stride)
        self.active, self.lapsed = Track(), Track()
        self.starts = 0.0  # a fading count of the readers that took a step, as of the tick `counted`
        self.counted = 0
        self.origin = 0  # where most of them started, by a running majority vote
        self.votes = 0


class Reader(Item):
    """While active, its priority is the tick at which to look at it again. Once lapsed, it is linked."""

    __slots__ = ("born", "claims", "index", "series", "steps", "tick")

    def __init__(self, series: Series, index: int, tick: int) -> None:
        self.series, self.index = series, index
        self.born = self.tick = self.turn = tick
        self.steps = 0
        self.claims: dict[Any, None] = {}  # the entries of the keys that are being kept for this reader


class Readers(Part):
    def __init__(self, limit: int) -> None:
        self.limit = limit
        """How many series, readers and lapsed readers to remember, of each."""
        self.next_lapse = math.inf
        """The tick from which `lapse` has something to do."""
        self._series: dict[str, Series] = {}
        self._by_use = Ring()  # of the series
        self._active = Heap()
        self._lapsed = Ring()  # in the order in which they lapsed
        self._lapsed_count = 0
        self._pace = Pace(1, 1)  # over all series, and the first guess for a new one
        self._stride = 1.0  # of the series last read in order, and the first guess likewise
        self._reached = [0.0, 0.0, 0.0]  # by stage
        self._went_on = [0.0, 0.0, 0.0]

    def see(self, name: str, index: int, tick: int) -> Reader:
        """Move a reader on to `index`, or start one there."""
        series = self._series.get(name)
        if series is None:
            series = self._series[name] = Series(name, self._pace, self._stride)
        else:
            series.unlink()
        self._by_use.append(series)
        while len(self._series) > self.limit:
            unused = self._by_use.oldest()
            unused.unlink()
            del self._series[unused.name]
        reader, slow = series.active.behind(index), series.lapsed.behind(index)
        # One that was given up on may only have been slow. That is how a slower pace is learned.
        if slow is not None and (reader is None or slow.index > reader.index):
            reader = slow
        if reader is None or not series.stride.is_step(float(index - reader.index)):
            reader = Reader(series, index, tick)
            self._watch(reader)
        elif reader is slow:
            self._take_off_lapsed(reader)
            self._step(reader, index, tick)
            self._watch(reader)
        else:
            series.active.remove(reader)
            self._step(reader, index, tick)
        series.active.add(reader)

        stage = min(reader.steps, _SETTLED)
        self._reached[stage] += 1
        if self._reached[stage] > 8192:
            self._reached[stage] /= 2
            self._went_on[stage] /= 2
        return reader

    def lapse(self, tick: int) -> list[Any]:
        """Give up on readers that have been silent too long, or are too many. Returns their claims."""
        active = self._active.items
        abandoned: list[Any] = []
        while active and (active[0].priority <= tick or len(active) > self.limit):
            reader = active[0]
            series = reader.series
            due = reader.tick + series.pace.patience
            if due > tick and due > reader.priority:
                reader.priority = due
                self._active.replace(reader, reader)
                continue
            self._active.remove(reader)
            series.active.remove(reader)
            abandoned += reader.claims
            self._set_aside(reader)
        self.next_lapse = active[0].priority if active else math.inf
        return abandoned

    def approach(self, series: Series, index: int, slack: float) -> tuple[Reader, float, float] | None:
        """The nearest reader behind `index`, the chance that any gets there, and the ticks until we know.

        Readers within `slack` ticks of the nearest would share its load. Keeping the key instead means
        keeping it for the last of them.
        """
        indexes, readers, stride = series.active.indexes, series.active.readers, series.stride
        at = bisect_left(indexes, index)
        if not at:
            return None
        onward = self._chance(_SETTLED)
        best_chance, best_steps, steps, missed = 0.0, 1.0, 0.0, 1.0
        for behind in range(1, min(at, _NEAREST) + 1):
            reader = readers[at - behind]
            distance = max(1.0, stride.steps(float(index - reader.index)))
            settles = 1.0
            for stage in range(reader.steps, _SETTLED):
                if stage - reader.steps < distance:
                    settles *= self._chance(stage) / onward
            through = math.pow(onward, distance)
            # The steps until it arrives or leaves. They count only if no nearer reader arrives.
            lasts = 1 + min(1.0, settles) * (onward - through) / (1 - onward)
            if lasts > steps:
                steps += missed * (lasts - steps)
            missed *= 1 - min(1.0, settles * through)
            if (1 - missed) * best_steps >= best_chance * steps:
                best_chance, best_steps = 1 - missed, steps
        nearest, pace = indexes[at - 1], series.pace.mean
        last = indexes[bisect_left(indexes, nearest - int(math.floor(slack / pace) * stride.mean))]
        convoy = stride.steps(float(nearest - last))
        return readers[at - 1], best_chance, (best_steps + best_chance * convoy) * pace

    def forecast(self, reader: Reader, tick: int) -> float:
        """The ticks until a reader that has not started yet can be expected where this one is.

        Infinite if there is no sign so far that this one reads in order.
        """
        series = reader.series
        lead = series.stride.steps(float(reader.index - series.origin))
        if not reader.steps and (lead or not series.votes):
            return math.inf
        if lead < 0:
            lead = reader.steps
        starts = max(self._starts(series, tick) - _DISCOUNT, 1 - _DISCOUNT)
        between_starts = min(tick, _MEMORY * self.limit) / starts
        # Readers thin out along the way, but not exponentially, since others jump in. Those have less far
        # to go, too.
        thinning = 1 + lead * (1 - self._chance(_SETTLED))
        return lead * series.pace.mean / 2 + thinning * between_starts

    def _watch(self, reader: Reader) -> None:
        reader.priority = reader.tick + reader.series.pace.patience
        self._active.push(reader)
        self.next_lapse = (
            reader.tick if len(self._active.items) > self.limit else self._active.items[0].priority
        )

    def _set_aside(self, reader: Reader) -> None:
        """Remember a reader that has lapsed, in place of any that lapsed at the same index before."""
        track = reader.series.lapsed
        earlier = track.behind(reader.index + 1)
        if earlier is not None and earlier.index == reader.index:
            self._take_off_lapsed(earlier)
        track.add(reader)
        self._lapsed.append(reader)
        self._lapsed_count += 1
        while self._lapsed_count > self.limit:
            self._take_off_lapsed(self._lapsed.oldest())

    def _take_off_lapsed(self, reader: Reader) -> None:
        reader.series.lapsed.remove(reader)
        reader.unlink()
        self._lapsed_count -= 1

    def _step(self, reader: Reader, index: int, tick: int) -> None:
        series, steps = reader.series, reader.steps
        self._went_on[min(steps, _SETTLED)] += 1
        if steps:  # A single step may be chance, so it says nothing about pace.
            gap = min(tick - reader.tick, 2 * max(self._pace.patience, series.pace.patience))
            self._pace.add(gap, 256)
            series.pace.add(gap, 32)
            self._stride = series.stride.mean
        else:
            if not series.votes:
                series.origin = reader.index
            series.starts = self._starts(series, tick) + (1 if series.origin == reader.index else _JUMP)
            series.counted = tick
            series.votes = min(8, series.votes + (1 if series.origin == reader.index else -1))
        reader.index = index
        reader.steps = steps + 1
        reader.tick = tick

    def _starts(self, series: Series, tick: int) -> float:
        return series.starts * math.exp((series.counted - tick) / (_MEMORY * self.limit))

    def _chance(self, stage: int) -> float:
        return min((self._went_on[stage] + 0.5) / (self._reached[stage] + 1), 0.9999)
