"""The cheapest schedule, by integer programming. The problem is NP-hard even for one slot and equal weights.

A *copy* is a key at one of its sizes. At each instant a copy may be loaded, may be carried *through* from
before the instant to after it, and may be *kept* for the gap that follows. Within an instant the best
order is: serve from what is resident; evict what is not carried through; load, serve and evict the passing
keys one at a time; load the keys that are kept. So a schedule fits if the kept copies fit, and the copies
carried through leave room for the largest one loaded.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Literal

import numpy as np

from ..stream.engine.ledger import Summary
from ..stream.extras import require
from ..stream.model import Capacity, Command, DuecacheError, Request, UsageError
from .program import Program
from .schedule import Schedule
from .timeline import Timeline

MOST_REQUESTS = 500
MOST_CELLS = 20_000
"""The most copies times instants."""

Copy = tuple[str, int]


@dataclass
class _Instant:
    """The requests that arrive, each key's latest request, and the program's variables by copy."""

    arrivals: list[int] = field(default_factory=list)
    latest: dict[str, Request] = field(default_factory=dict)
    load: dict[Copy, int] = field(default_factory=dict)
    through: dict[Copy, int] = field(default_factory=dict)
    kept: dict[Copy, int] = field(default_factory=dict)


def optimal_schedule(
    requests: Sequence[Request], capacity: int | str | Capacity, *, seconds: float = 60.0
) -> Schedule:
    """The cheapest schedule for a few hundred requests at most, which are in order of time.

    Raises UsageError at once if the trace is too large, and DuecacheError if `seconds` were not enough.
    """
    require("scipy", "offline", "an exact schedule")
    give_up, room = monotonic() + seconds, Capacity.parse(capacity)
    instead = "the methods approx and bound take far more"
    if len(requests) > MOST_REQUESTS:
        raise UsageError(f"the exact method takes at most {MOST_REQUESTS} requests; {instead}")
    line = Timeline(requests, room)
    if not requests:
        return Schedule([], Summary())
    copies = len(set(zip(line.key.tolist(), line.size.tolist(), strict=True)))
    if copies * len(line.times) > MOST_CELLS:
        raise UsageError(
            f"the exact method takes at most {MOST_CELLS:,} keys times arrival times, "
            f"not {copies} times {len(line.times)}; {instead}"
        )
    model = _Model(requests, line, room.limit)
    while True:
        try:
            values = model.program.solve(give_up - monotonic())
        except TimeoutError:
            raise DuecacheError(f"no schedule was proved the cheapest in {seconds:g} s; {instead}") from None
        chosen = set(np.flatnonzero(values > 0.5).tolist())
        if not model.forbid_overflows(chosen):
            return model.schedule(chosen)


class _Model:
    def __init__(self, requests: Sequence[Request], line: Timeline, limit: int) -> None:
        self.program, self._requests, self._line, self._limit = Program(), requests, line, limit
        self._instants = [_Instant() for _ in line.times]
        for number, instant in enumerate(line.start.tolist()):
            self._instants[instant].arrivals.append(number)
        # Serving everything on arrival costs no more than this, so no one request need lose more.
        self._ceiling = float(line.weight.sum())
        self._ends = line.end_within(np.minimum(line.penalty, self._ceiling)).tolist()
        self._add_residency()
        self._add_answers()

    def _add_residency(self) -> None:
        line, program = self._line, self.program
        latest: dict[str, int] = {}
        before: dict[Copy, int] = {}
        for now in self._instants:
            latest.update((self._requests[number].key, number) for number in now.arrivals)
            now.latest = {key: self._requests[number] for key, number in latest.items()}
            now.load = {(key, int(line.size[n])): program.flag(line.weight[n]) for key, n in latest.items()}
            now.through = {copy: program.flag() for copy in before}
            now.kept = {copy: program.flag() for copy in before | now.load}
            for copy, variable in now.through.items():
                program.at_most({variable: 1, before[copy]: -1}, 0)
            for copy, variable in now.kept.items():
                sources = [source[copy] for source in (now.through, now.load) if copy in source]
                program.at_most({variable: 1, **dict.fromkeys(sources, -1)}, 0)
            for key in latest:
                program.at_most(dict.fromkeys(_of(key, now.through) + _of(key, now.load), 1), 1)

            unit, largest = max(size for _, size in now.kept), program.fraction()
            for (_, size), variable in now.load.items():
                program.at_most({variable: size / unit, largest: -1}, 0)
            for held, passing in ((now.through, {largest: 1.0}), (now.kept, {})):
                sizes = {variable: size / unit for (_, size), variable in held.items()}
                program.at_most(sizes | passing, self._limit / unit)
            before = now.kept

    def _add_answers(self) -> None:
        line, program = self._line, self.program
        for number, (request, start) in enumerate(zip(self._requests, line.start.tolist(), strict=True)):
            ways = _of(request.key, self._instants[start - 1].kept) if start else []
            if line.penalty[number] <= self._ceiling:
                ways.append(program.flag(line.penalty[number]))
            for instant in range(start, self._ends[number] + 1):
                [load] = _of(request.key, self._instants[instant].load)
                if request.delay and (cost := request.delay.cost(line.times[instant] - request.time)):
                    ways.append(program.flag(cost))
                    program.at_most({ways[-1]: 1, load: -1}, 0)
                else:
                    ways.append(load)
            program.at_most(dict.fromkeys(ways, -1), -1)
            if self._ends[number] == start and request.penalty is None:
                self._reserve(request.key, self._instants[start])

    def _reserve(self, key: str, now: _Instant) -> None:
        """Leave room for a key that cannot wait. This is implied, but spares the solver a long search."""
        own = min(size for name, size in now.kept if name == key)
        others = {variable: size for (name, size), variable in now.through.items() if name != key}
        unit = max(others.values(), default=1)
        self.program.at_most(
            {variable: size / unit for variable, size in others.items()}, (self._limit - own) / unit
        )

    def forbid_overflows(self, chosen: set[int]) -> bool:
        """Rule out any set of copies that fitted only by the solver's tolerance. True if there was one."""
        found = False
        for now in self._instants:
            loads, through, kept = (
                {variable: size for (_, size), variable in copies.items() if variable in chosen}
                for copies in (now.load, now.through, now.kept)
            )
            for together in (kept, *(through | {load: size} for load, size in loads.items())):
                if sum(together.values()) > self._limit:
                    self.program.at_most(dict.fromkeys(together, 1), len(together) - 1)
                    found = True
        return found

    def schedule(self, chosen: set[int]) -> Schedule:
        line, schedule = self._line, Schedule([], Summary(requests=len(self._requests)))
        waiting: defaultdict[str, list[Request]] = defaultdict(list)
        resident: dict[str, Request] = {}
        loads, through, kept = (
            [[key for (key, _), variable in copies.items() if variable in chosen] for copies in column]
            for column in zip(*((now.load, now.through, now.kept) for now in self._instants), strict=True)
        )
        for instant, (time, now) in enumerate(zip(line.times.tolist(), self._instants, strict=True)):
            for number in now.arrivals:
                request = self._requests[number]
                if request.key in resident:
                    _record(schedule, time, "serve", request)
                elif any(request.key in keys for keys in loads[instant : self._ends[number] + 1]):
                    waiting[request.key].append(request)
                else:
                    _record(schedule, time, "drop", request)
            staying = set(through[instant]) & set(kept[instant])
            for key in [key for key in resident if key not in staying and loads[instant]]:
                _record(schedule, time, "evict", resident.pop(key))
            for key in sorted(loads[instant], key=kept[instant].__contains__):
                _record(schedule, time, "load", now.latest[key])
                resident[key] = now.latest[key]
                for request in waiting.pop(key, ()):
                    _record(schedule, time, "serve", request)
                if key not in kept[instant]:
                    _record(schedule, time, "evict", resident.pop(key))
        return schedule


def _of(key: str, variables: dict[Copy, int]) -> list[int]:
    return [variable for (name, _), variable in variables.items() if name == key]


def _record(
    schedule: Schedule, time: float, op: Literal["load", "evict", "serve", "drop"], request: Request
) -> None:
    summary = schedule.summary
    schedule.commands.append(Command(time, op, request.key, None if op == "evict" else request))
    if op == "load":
        summary.loads += 1
        summary.load_cost += request.weight
    elif op == "evict":
        summary.evictions += 1
        summary.eviction_cost += request.weight
    elif op == "drop":
        summary.dropped += 1
        summary.penalty_cost += request.penalty or 0
    else:
        summary.served += 1
        summary.delay_cost += request.delay.cost(time - request.time) if request.delay else 0
