"""Several policies on one trace, set against LRU and against the lower bound."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..stream.engine.ledger import Summary
from ..stream.model import Capacity

BASELINE = "lru"
DEFAULT = "guarded"
PERIODS = 60


@dataclass
class Run:
    """One policy's replay."""

    summary: Summary
    spent: list[float]
    """The cost so far at the end of each of PERIODS equal parts of the time from first to last arrival."""
    load_cost_by_key: dict[str, float]
    """Empty unless asked for."""


@dataclass
class Comparison:
    """Every policy's replay at one capacity."""

    capacity: Capacity
    runs: dict[str, Run]
    bound: float | None
    settled: bool
    """False if time ran out while the bound was still rising."""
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
            "bound_settled": None if self.bound is None else self.settled,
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

    def table(self, spell: Callable[[float], str]) -> list[list[str]]:
        """Text cells: the headings, the policies from cheapest to dearest, then the bound if there is one."""
        summaries = [run.summary for run in self.runs.values()]
        counts = ["loads", "dropped"] if any(summary.dropped for summary in summaries) else ["loads"]
        rows = [["policy", "cost", *counts, "saving over lru", "ratio to bound"]]

        def add(name: str, cost: float, counted: list[str]) -> None:
            ratio = self.ratio(cost)
            shares = [percent(self.saving(cost)), "-" if ratio is None else f"{ratio:,.3f}"]
            rows.append([name, spell(cost), *counted, *shares])

        for policy in sorted(self.runs, key=self.cost):
            add(policy, self.cost(policy), [f"{getattr(self.runs[policy].summary, n):,}" for n in counts])
        if self.bound is None:
            return [row[:-1] for row in rows]
        add("lower bound", self.bound, [""] * len(counts))
        return rows


def amount(cost: float) -> str:
    if cost >= 1e15:
        return f"{cost:.4e}"
    return f"{cost:,.0f}" if cost >= 1000 else f"{cost:.4g}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:z,.1%}"


def describe(capacity: Capacity) -> str:
    """`409 objects`, `2 GiB` or `1.33 GB`."""
    limit = capacity.limit
    if not capacity.in_bytes:
        return f"{limit:,} object{'s' * (limit != 1)}"
    return in_bytes(limit, 1024 if limit % 1024 == 0 and limit % 1000 else 1000)


def in_bytes(count: float, base: int = 1000) -> str:
    power = max((power for power in range(1, 7) if count >= base**power), default=0)
    if not power:
        return f"{count:,.0f} byte{'s' * (count != 1)}"
    unit = "KMGTPE"[power - 1] + ("B" if base == 1000 else "iB")
    return f"{count / base**power:.4g} {unit}".replace("KB", "kB")
