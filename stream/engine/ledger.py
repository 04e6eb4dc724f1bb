"""The cost ledger."""

from dataclasses import asdict, dataclass
from typing import Any

from ..model import by_fields


@dataclass(kw_only=True)
class Summary:
    """What has happened so far, and what it cost. No figure ever falls."""

    requests: int = 0
    """Requests taken; rejected records are not among them."""
    served: int = 0
    dropped: int = 0
    failed: int = 0
    """Requests that were taken and then answered with an error."""
    late: int = 0
    rejected: int = 0
    loads: int = 0
    evictions: int = 0
    load_cost: float = 0.0
    eviction_cost: float = 0.0
    """The weight evicted, which is what the paper charges. It is no part of the total."""
    penalty_cost: float = 0.0
    delay_cost: float = 0.0

    @property
    def total_cost(self) -> float:
        return self.load_cost + self.penalty_cost + self.delay_cost

    def as_dict(self) -> dict[str, float]:
        return {**asdict(self), "total_cost": self.total_cost}

    def __reduce__(self) -> tuple[Any, ...]:
        return by_fields(self)
