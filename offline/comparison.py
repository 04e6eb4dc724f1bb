"""Several policies on one trace, set against LRU and against the lower bound."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf
from typing import Any

from ..stream.engine.controller import Controller
from ..stream.engine.ledger import Summary
from ..stream.model import Capacity, Command, Request, UsageError
from .bound import lower_bound

BASELINE = "lru"
DEFAULT = "guarded"
PERIODS = 60
EXTRA_SLACK = (0.001, 0.01, 0.1, 0.5, 2.0, 10.0, 60.0)
_BATCH = 2048  # requests between two calls that show progress

Progress = Callable[[str], AbstractContextManager[Callable[[float | None], None]]]
"""Given a task's name, opens a function that takes the fraction done."""


@dataclass
class Run:
    """One policy's replay."""

    summary: Summary
    spent: list[float] = field(default_factory=list)
    """The cost so far at the end of each of PERIODS equal parts of the time from first to last arrival."""
    load_cost_by_key: Counter[str] = field(default_factory=Counter)


@dataclass
class Comparison:
    """Every policy's replay at one capacity."""

    capacity: Capacity
    runs: dict[str, Run]
    bound: float | None
    too_large: int
    """Requests left out because their key cannot fit."""

    def cost(self, policy: str) -> float:
        return self.runs[policy].summary.total_cost

    def saving(self, cost: float) -> float | None:
        """The part of LRU's cost that is saved by paying `cost`."""
        return 1 - cost / self.cost(BASELINE) if self.cost(BASELINE) else None

    def ratio(self, cost: float) -> float | None:
        return cost / self.bound if self.bound else None

    @property
    def featured(self) -> str:
        """The policy that a report is about: the default, or failing that the cheapest."""
        return DEFAULT if DEFAULT in self.runs else min(self.runs, key=self.cost)

    def as_dict(self) -> dict[str, Any]:
        return {
            "capacity": self.capacity.limit,
            "unit": "bytes" if self.capacity.in_bytes else "objects",
            "lower_bound": self.bound,
            "policies": [
                {
                    "policy": policy,
                    **run.summary.as_dict(),
                    "saving_over_lru": self.saving(self.cost(policy)),
                    "ratio_to_bound": self.ratio(self.cost(policy)),
                }
                for policy, run in self.runs.items()
            ],
        }

    def table(self) -> list[list[str]]:
        """Text cells: the headings, the policies from cheapest to dearest, then the bound if there is one."""
        summaries = [run.summary for run in self.runs.values()]
        counts = ["loads", "dropped"] if any(summary.dropped for summary in summaries) else ["loads"]
        rows = [["policy", "cost", *counts, "saving over lru", "ratio to bound"]]

        def add(name: str, cost: float, counted: list[str]) -> None:
            ratio = self.ratio(cost)
            shares = [percent(self.saving(cost)), "-" if ratio is None else f"{ratio:,.3f}"]
            rows.append([name, amount(cost), *counted, *shares])

        for policy in sorted(self.runs, key=self.cost):
            add(policy, self.cost(policy), [f"{getattr(self.runs[policy].summary, n):,}" for n in counts])
        if self.bound is None:
            return [row[:-1] for row in rows]
        add("lower bound", self.bound, [""] * len(counts))
        return rows


@dataclass
class Study:
    """Runs a trace again and again. `by_key` adds up each key's loads, which takes time and memory."""

    requests: Sequence[Request]
    progress: Progress
    seed: int = 0
    by_key: bool = False

    def compare(self, capacity: Capacity, policies: Sequence[str], bound_seconds: float) -> Comparison:
        """Replay LRU and the other policies. No bound is sought if `bound_seconds` is 0."""
        requests, place = self._fitting(capacity), f"at {describe(capacity)}"
        names = list(dict.fromkeys([*policies, BASELINE]))
        runs = {
            policy: self._replay(requests, capacity, policy, f"{policy} {place} ({number} of {len(names)})")
            for number, policy in enumerate(names, 1)
        }
        bound = None
        if bound_seconds:
            with self.progress(f"lower bound {place}") as show:
                bound = lower_bound(requests, capacity, seconds=bound_seconds, progress=show)
        return Comparison(capacity, runs, bound, len(self.requests) - len(requests))

    def with_more_slack(self, capacity: Capacity, policy: str) -> dict[float, float]:
        """The policy's cost if every deadline were later by each of a few spans that suit the trace."""
        requests, costs = self._fitting(capacity), {}
        length = requests[-1].time - requests[0].time if any(r.deadline < inf for r in requests) else 0
        for slack in [slack for slack in EXTRA_SLACK if slack <= length / 5][-5:]:
            run = self._replay(requests, capacity, policy, f"{policy} with {slack:g} s more slack", slack)
            costs[slack] = run.summary.total_cost
        return costs

    def _fitting(self, capacity: Capacity) -> Sequence[Request]:
        if not capacity.in_bytes:
            return self.requests
        requests = [request for request in self.requests if request.size <= capacity.limit]
        if not requests:
            raise UsageError(f"no key fits a capacity of {describe(capacity)}")
        return requests

    def _replay(
        self, requests: Sequence[Request], capacity: Capacity, policy: str, task: str, slack: float = 0.0
    ) -> Run:
        controller = Controller(capacity, policy=policy, seed=self.seed)
        run, submit = Run(controller.summary), controller.submit
        run.summary.rejected = len(self.requests) - len(requests)
        first, last = self.requests[0].time, self.requests[-1].time
        marks = [*(first + (last - first) * n / PERIODS for n in range(1, PERIODS)), last]
        stops = [bisect_right(requests, mark, key=lambda request: request.time) for mark in marks]

        def note(commands: list[Command]) -> None:
            for command in commands if self.by_key else ():
                if command.op == "load" and command.request is not None:
                    run.load_cost_by_key[command.key] += command.request.weight  # type: ignore[assignment]

        with self.progress(task) as show:
            for mark, (start, stop) in zip(marks, pairwise([0, *stops]), strict=True):
                for low in range(start, stop, _BATCH):
                    show(low / len(requests))
                    batch = requests[low : min(low + _BATCH, stop)]
                    if slack:
                        batch = [
                            r._replace(deadline=max(r.deadline, round(r.deadline + slack, 6))) for r in batch
                        ]
                    note([command for request in batch for command in submit(request)])
                note(controller.advance(mark))
                run.spent.append(run.summary.total_cost)
            note(controller.finish())
        return run


def amount(cost: float) -> str:
    if cost >= 1e15:
        return f"{cost:.4e}"
    return f"{cost:,.0f}" if cost >= 1000 else f"{cost:.4g}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:z,.1%}"


def describe(capacity: Capacity) -> str:
    """`409 objects`, `2 GiB` or `1.33 GB`."""
    limit = capacity.limit
    if not capacity.in_bytes or limit < 1000:
        return f"{limit:,} {'byte' if capacity.in_bytes else 'object'}{'s' * (limit != 1)}"
    base, suffix = (1024, "iB") if limit % 1024 == 0 and limit % 1000 else (1000, "B")
    power = max(power for power in range(1, 7) if limit >= base**power)
    return f"{limit / base**power:.4g} {'KMGTPE'[power - 1]}{suffix}".replace("KB", "kB")
