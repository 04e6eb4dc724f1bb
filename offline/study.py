"""The replays and bounds that a comparison is made of."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from heapq import nlargest
from itertools import islice
from math import inf
from typing import Any

import numpy as np

from ..stream.engine.controller import Controller
from ..stream.model import MAX_SIZE, Capacity, Command, UsageError
from .bound import search_bound
from .comparison import BASELINE, DEFAULT, PERIODS, Comparison, Run, describe
from .packed import Packed
from .workers import Job, Show, run_jobs

EXTRA_SLACK = (0.001, 0.01, 0.1, 0.5, 2.0, 10.0, 60.0)
OTHER_CAPACITIES = (0.5, 2, 4)
COSTLIEST_KEYS = 10
_EFFORT = {"bound": 3, "guarded": 6, "paper": 4, "fast": 2}  # against a baseline's replay
_BATCH = 2048  # requests between two calls that show progress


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
    """Runs a trace again and again. No bound is sought if `bound_seconds` is 0."""

    trace: Packed
    progress: Callable[[str], AbstractContextManager[Show]]
    bound_seconds: float
    seed: int = 0
    processes: int = 1
    _replayed: dict[int, Packed] = field(default_factory=dict)  # by the number of requests left out

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first and last arrivals."""
        return float(self.trace.columns.time[0]), float(self.trace.columns.time[-1])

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
        return self._comparisons(capacities, names, self._run("comparing", jobs))

    def what_if(self, comparisons: Sequence[Comparison]) -> WhatIf:
        """Try later deadlines and, since one point is no curve, other capacities if there is just one."""
        main, (first, last) = comparisons[0], self.span
        names = list(dict.fromkeys([main.featured, BASELINE]))
        limits = [int(main.capacity.limit * times) for times in OTHER_CAPACITIES if len(comparisons) == 1]
        others = [replace(main.capacity, limit=limit) for limit in limits if 1 <= limit <= MAX_SIZE]
        others = [other for other in others if self.trace.too_large(other) <= main.too_large]
        longest = (last - first) / 5 if (self.trace.columns.deadline < inf).any() else 0
        slacks = [slack for slack in EXTRA_SLACK if slack <= longest][-4:]

        # Every point is of the same requests, so the curve shows what room alone is worth.
        trace = self._fitting(main.capacity)
        jobs = self._jobs(dict.fromkeys(others, trace), names)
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
            comparisons.append(Comparison(capacity, runs, bound, settled, runs[BASELINE].summary.rejected))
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
        run, submit = Run(controller.summary, [], defaultdict(float)), controller.submit
        run.summary.rejected = len(self.trace) - len(trace)
        first, last = self.span
        marks = [*(first + (last - first) * n / PERIODS for n in range(1, PERIODS)), last]
        requests = iter(trace.with_slack(slack) if slack else trace)

        def note(commands: list[Command]) -> None:
            for command in commands if by_key else ():
                if command.op == "load" and command.request is not None:
                    run.load_cost_by_key[command.key] += command.request.weight

        for mark, stop in zip(marks, np.searchsorted(trace.columns.time, marks, "right"), strict=True):
            while (done := run.summary.requests) < stop:
                show(done / len(trace))
                batch = islice(requests, min(_BATCH, stop - done))
                note([command for request in batch for command in submit(request)])
            note(controller.advance(mark))
            run.spent.append(run.summary.total_cost)
        note(controller.finish())
        return run
