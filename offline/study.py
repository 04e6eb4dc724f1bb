"""The replays and bounds that a comparison is made of."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from heapq import nlargest
from itertools import chain, islice
from math import ceil, floor, inf, log10
from typing import Any

import numpy as np

from ..stream.engine.controller import Controller
from ..stream.model import MAX_SIZE, Capacity, Command, Request, UsageError
from .bound import search_bound
from .comparison import BASELINE, DEFAULT, PERIODS, Comparison, Run, amount, describe, in_bytes
from .packed import Packed
from .workers import Job, Show, run_jobs

EXTRA_SLACK = (0.001, 0.01, 0.1, 0.5, 2.0, 10.0, 60.0)
OTHER_CAPACITIES = (0.5, 2, 4)
FOOTPRINT_SHARES = (0.1, 0.02, 0.4)
"""The capacities that are tried when none is given. A report is about the first."""
COSTLIEST_KEYS = 10
_MOST_KEPT = 500_000  # A longer trace's Request objects are made anew for each replay, to save memory.
_EFFORT = {"bound": 3, "guarded": 6, "paper": 4, "fast": 2}  # against a baseline's replay
_MISSES = frozenset(("load", "drop"))
_BATCH = 512  # requests between two calls that show progress


@dataclass
class WhatIf:
    """What a report adds to the tables, about the featured policy at the first capacity."""

    curve: list[Comparison]
    """By rising capacity."""
    slack: dict[float, float]
    """The cost if every deadline were later by this many seconds."""
    keys: dict[str, list[float]]
    """The keys whose loads cost LRU most, with that cost and the featured policy's."""


@dataclass
class Study:
    """Runs a trace again and again. No bound is sought if `bound_seconds` is 0.

    With `pass_through`, a request whose key cannot fit is dropped at its penalty instead of being left out.
    """

    trace: Packed
    progress: Callable[[str], AbstractContextManager[Show]]
    bound_seconds: float
    seed: int = 0
    processes: int = 1
    pass_through: bool = False
    _kept: tuple[Packed, list[Request]] | None = None
    _replayed: dict[int, Packed] = field(default_factory=dict)  # by the number of requests left out

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first and last arrivals."""
        return float(self.trace.columns.time[0]), float(self.trace.columns.time[-1])

    @property
    def has_sizes(self) -> bool:
        return bool(self.trace.columns.size.max() > 1)

    def footprint(self) -> str:
        """How much there is to cache, as a sentence."""
        keys = len(self.trace.keys)
        size = f", {in_bytes(self.trace.footprint(in_bytes=True))} in all" if self.has_sizes else ""
        return f"The log asks for {keys:,} different object{'s' * (keys != 1)}{size}."

    def meaning_of_cost(self) -> tuple[str, Callable[[float], str]]:
        """What cost counts in this trace, and how to write one."""
        columns = self.trace.columns
        is_relayed = self.pass_through and (columns.penalty == columns.weight).all()
        others = (
            ", plus the penalties of dropped requests"
            if columns.penalty.min() < inf and not is_relayed
            else ""
        )
        others += ", plus the cost of waiting" if columns.delay.any() else ""
        kept = ", kept or passed through" if is_relayed else ""
        if (columns.weight == 1).all():
            return f"the number of loads from the origin{kept}{others}", amount
        if (columns.weight == columns.size).all():
            return f"the bytes loaded from the origin{kept}{others}", amount if others else in_bytes
        return f"the weight of all loads from the origin{kept}{others}", amount

    def likely_capacities(self) -> list[Capacity]:
        """Round shares of the room that holds everything.

        Each has room for the largest object, so that all count the same requests, unless that is an outlier.
        """
        footprint, sizes = self.trace.footprint(self.has_sizes), self.trace.columns.size
        usual = float(np.quantile(sizes, 0.9, method="higher"))
        least = max(usual, min(float(sizes.max()), max(FOOTPRINT_SHARES) * footprint))
        limits = (max(_round_up(share * footprint), _round_up(least)) for share in FOOTPRINT_SHARES)
        return [Capacity(min(limit, MAX_SIZE), self.has_sizes) for limit in dict.fromkeys(limits)]

    def compare(
        self, capacities: Sequence[Capacity], policies: Sequence[str], *, by_key: bool = False
    ) -> list[Comparison]:
        """Replay LRU and the other policies at each capacity. `what_if` needs `by_key`."""
        names = list(dict.fromkeys([*policies, BASELINE]))
        traces = {capacity: self._fitting(capacity) for capacity in capacities}
        jobs = self._jobs(traces, names)
        if by_key:
            for policy in [BASELINE, DEFAULT] if DEFAULT in names else names:
                jobs[capacities[0], policy] = self._job(
                    traces[capacities[0]], capacities[0], policy, by_key=True
                )
        known = DEFAULT if DEFAULT in names else None  # Otherwise the results choose the featured policy.
        jobs |= self._no_waiting(dict.fromkeys(capacities, known))
        results = self._run("comparing", jobs)
        comparisons = self._comparisons(capacities, names, results)
        if known is None:
            featured = {each.capacity: each.featured for each in comparisons}
            results |= self._run("with no waiting", self._no_waiting(featured))
        return [replace(each, no_waiting=results.get((each.capacity, "no waiting"))) for each in comparisons]

    def _no_waiting(self, policies: Mapping[Capacity, str | None]) -> dict[Any, Job]:
        return {
            (capacity, "no waiting"): self._job(self._fitting(capacity).without_slack(), capacity, policy)
            for capacity, policy in policies.items()
            if policy is not None and policy != BASELINE and self.trace.can_wait
        }

    def what_if(self, comparisons: Sequence[Comparison]) -> WhatIf:
        """Try later deadlines and, since one point is no curve, other capacities if there is just one."""
        main, (first, last) = comparisons[0], self.span
        names = list(dict.fromkeys([main.featured, BASELINE]))
        limits = [int(main.capacity.limit * times) for times in OTHER_CAPACITIES if len(comparisons) == 1]
        others = [replace(main.capacity, limit=limit) for limit in limits if 1 <= limit <= MAX_SIZE]
        if not self.pass_through:
            others = [other for other in others if self.trace.too_large(other) <= main.too_large]
        others = [other for other in others if self.trace.too_large(other) < len(self.trace)]
        longest = (last - first) / 5 if (self.trace.columns.deadline < inf).any() else 0
        slacks = [slack for slack in EXTRA_SLACK if slack <= longest][-4:]

        # Every point is of the same requests, so the curve shows what room alone is worth.
        trace = self._fitting(main.capacity)
        jobs = self._jobs(
            {other: self._fitting(other) if self.pass_through else trace for other in others}, names
        )
        for slack in slacks:
            jobs[main.capacity, slack] = self._job(trace, main.capacity, main.featured, slack=slack)
        results = self._run("other capacities and deadlines", jobs)
        curve = [*comparisons, *self._comparisons(others, names, results)]
        ours, theirs = (main.runs[policy].load_cost_by_key for policy in (main.featured, BASELINE))
        return WhatIf(
            sorted(curve, key=lambda comparison: comparison.capacity.limit),
            {slack: results[main.capacity, slack].summary.total_cost for slack in slacks},
            {
                key: [theirs[key], ours.get(key, 0)]
                for key in nlargest(COSTLIEST_KEYS, theirs, key=theirs.__getitem__)
            },
        )

    def _jobs(self, traces: Mapping[Capacity, Packed], names: Sequence[str]) -> dict[Any, Job]:
        jobs: dict[Any, Job] = {
            (capacity, name): self._job(trace, capacity, name)
            for capacity, trace in traces.items()
            for name in names
        }
        if self.bound_seconds and traces:
            jobs["bounds"] = Job(partial(self._bounds, traces), _EFFORT["bound"] * len(traces))
        return jobs

    def _job(self, trace: Packed, capacity: Capacity, policy: str, **options: Any) -> Job:
        return Job(partial(self._replay, trace, capacity, policy, **options), _EFFORT.get(policy, 1))

    def _bounds(self, traces: Mapping[Capacity, Packed], show: Show) -> dict[Capacity, tuple[float, bool]]:
        """One after another, since a bound takes far more memory than a replay."""
        bounds: dict[Capacity, tuple[float, bool]] = {}
        for capacity, trace in traces.items():
            bounds[capacity] = search_bound(
                trace, capacity, self.bound_seconds, lambda part: show((len(bounds) + part) / len(traces))
            )
        return bounds

    def _run(self, task: str, jobs: Mapping[Any, Job]) -> dict[Any, Any]:
        if not jobs:
            return {}
        order = sorted(jobs, key=lambda name: -jobs[name].effort)
        results = run_jobs([jobs[name] for name in order], self.processes, self.progress(task))
        return dict(zip(order, results, strict=True))

    def _comparisons(
        self, capacities: Sequence[Capacity], names: Sequence[str], results: Mapping[Any, Any]
    ) -> list[Comparison]:
        comparisons = []
        for capacity in capacities:
            runs = {policy: results[capacity, policy] for policy in names}
            bound, settled = results["bounds"][capacity] if self.bound_seconds else (None, True)
            too_large = runs[BASELINE].summary.rejected
            if self.pass_through:
                relayed = self.trace.relayed(capacity)
                too_large, bound = relayed.dropped, None if bound is None else bound + relayed.penalty_cost
            all_fits = not too_large and self.trace.footprint(capacity.in_bytes) <= capacity.limit
            comparisons.append(
                Comparison(capacity, runs, bound, settled, too_large, self.pass_through, all_fits)
            )
        return comparisons

    def _fitting(self, capacity: Capacity) -> Packed:
        left_out = self.trace.too_large(capacity)
        if left_out == len(self.trace):
            raise UsageError(f"no key fits a capacity of {describe(capacity)}")
        if left_out not in self._replayed:
            self._replayed[left_out] = self.trace.as_replayed(capacity)
        return self._replayed[left_out]

    def _replay(
        self,
        trace: Packed,
        capacity: Capacity,
        policy: str,
        show: Show,
        *,
        slack: float = 0.0,
        by_key: bool = False,
    ) -> Run:
        controller = Controller(capacity, policy=policy, seed=self.seed)
        summary, submit, columns = controller.summary, controller.submit, self.trace.columns
        run = Run(summary, [], defaultdict(float))
        first, last = self.span
        marks = [*(first + (last - first) * n / PERIODS for n in range(1, PERIODS)), last]
        requests = iter(self._requests(trace.with_slack(slack) if slack else trace))
        has_sizes, missed = self.has_sizes, 0

        def note(commands: list[Command]) -> None:
            nonlocal missed
            misses: list[Any] = [c for c in commands if c.op in _MISSES] if has_sizes or by_key else []
            missed += sum([miss.request.size for miss in misses])
            for miss in misses if by_key else ():
                cost = miss.request.weight if miss.op == "load" else miss.request.penalty * self.pass_through
                run.load_cost_by_key[miss.key] += cost

        for mark, stop in zip(
            marks, np.searchsorted(trace.columns.time, marks, "right").tolist(), strict=True
        ):
            while (done := summary.requests) < stop:
                show(done / len(trace))
                note(list(chain.from_iterable(map(submit, islice(requests, min(_BATCH, stop - done))))))
            note(controller.advance(mark))
            run.spent.append(summary.total_cost)
        note(controller.finish())

        asked = trace.columns.size.sum(dtype=float)
        if self.pass_through:
            large = np.flatnonzero(columns.size > (capacity.limit if capacity.in_bytes else inf))
            spent = np.append(0, np.cumsum(columns.penalty[large]))
            run.spent = (run.spent + spent[np.searchsorted(columns.time[large], marks, "right")]).tolist()
            summary.requests += len(large)
            summary.dropped += len(large)
            summary.penalty_cost += float(spent[-1])
            for at in large if by_key else ():
                run.load_cost_by_key[trace.keys[columns.key[at]]] += float(columns.penalty[at])
            whole = asked + columns.size[large].sum(dtype=float)
        else:
            summary.rejected, whole = len(self.trace) - len(trace), asked
        run.byte_hit_ratio = float((asked - missed) / whole) if has_sizes else None
        return run

    def _requests(self, trace: Packed) -> Iterable[Request]:
        """Making the objects takes as long as a simple policy's replay, so the last trace's are kept."""
        if len(trace) > _MOST_KEPT or trace not in self._replayed.values():
            return trace
        if self._kept is None or self._kept[0] is not trace:
            self._kept = trace, list(trace)
        return self._kept[1]


def _round_up(amount: float) -> int:
    """To two significant digits."""
    unit: int = 10 ** max(0, floor(log10(max(amount, 1))) - 1)
    return max(1, ceil(amount / unit)) * unit
