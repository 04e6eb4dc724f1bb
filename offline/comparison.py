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
    byte_hit_ratio: float | None = None
    """The part of the bytes asked for that were neither loaded nor dropped. None if there are no sizes."""

    @property
    def hit_ratio(self) -> float:
        """The part of the requests that took no load of their own, and were not dropped."""
        return 1 - (self.summary.loads + self.summary.dropped) / self.summary.requests


@dataclass
class Comparison:
    """Every policy's replay at one capacity."""

    capacity: Capacity
    runs: dict[str, Run]
    bound: float | None
    settled: bool
    """False if time ran out while the bound was still rising."""
    too_large: int
    """Requests whose key cannot fit. They are left out, unless they are `relayed`."""
    relayed: bool = False
    all_fits: bool = False
    no_waiting: Run | None = None
    """The featured policy's replay with every request due on arrival, if some could wait."""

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

    @property
    def left_out(self) -> int:
        return 0 if self.relayed else self.too_large

    def savings(self) -> str:
        """The featured policy's saving, and how much of it needs no waiting, as a sentence."""
        saving = self.saving(self.cost(self.featured))
        if saving is None or self.featured == BASELINE:
            return ""
        text = f"The {self.featured} policy costs {against_lru(saving)} LRU"
        if self.no_waiting is None:
            return f"{text}, with no waiting."
        alone = against_lru(self.saving(self.no_waiting.summary.total_cost) or 0)
        return f"{text} with waiting, and {alone} LRU with no waiting."

    def hit_ratios(self) -> str:
        policies = dict.fromkeys([BASELINE, self.featured])
        text = "Hit ratio by requests: " + ", ".join(
            f"{p} {percent(self.runs[p].hit_ratio)}" for p in policies
        )
        if self.runs[BASELINE].byte_hit_ratio is not None:
            text += "; by bytes: " + ", ".join(
                f"{p} {percent(self.runs[p].byte_hit_ratio)}" for p in policies
            )
        return f"{text}."

    def remarks(self) -> list[str]:
        """What the capacity means for this trace."""
        count = f"{self.too_large:,} request{'s' * (self.too_large != 1)}"
        if self.all_fits:
            return ["Everything fits in this capacity, so nothing need be evicted. A smaller one tells more."]
        if self.left_out:
            return [f"Left out as too large for this capacity: {count}. --pass-through counts their cost."]
        return [f"Too large for this capacity, and counted in every cost: {count}."] if self.too_large else []

    def as_dict(self) -> dict[str, Any]:
        alone = None if self.no_waiting is None else self.no_waiting.summary.total_cost
        return {
            "capacity": self.capacity.limit,
            "unit": "bytes" if self.capacity.in_bytes else "objects",
            "lower_bound": self.bound,
            "bound_settled": None if self.bound is None else self.settled,
            "everything_fits": self.all_fits,
            "too_large": self.too_large,
            "no_waiting": None
            if alone is None
            else {"policy": self.featured, "total_cost": alone, "saving_over_lru": self.saving(alone)},
            "hit_ratios": {
                policy: {"requests": run.hit_ratio, "bytes": run.byte_hit_ratio}
                for policy, run in self.runs.items()
            },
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


def against_lru(saving: float) -> str:
    return f"{percent(abs(saving))} {'less' if saving > 0 else 'more'} than" if saving else "the same as"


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
