"""What can be set on a live pipeline."""

from dataclasses import KW_ONLY, dataclass
from math import inf
from typing import Literal

from ..model import MAX_WINDOWS, Capacity, UsageError, shown

DEFAULT_HOLD = 0.25
DEFAULT_HEADROOM = 0.05


@dataclass(frozen=True)
class Settings:
    """Times are in seconds. docs/sidecar.md explains each field."""

    capacity: int | str | Capacity
    _: KW_ONLY
    policy: str = "guarded"
    seed: int = 0
    rounding: str = "quota"
    default_within: float = 0.0
    weight_by: Literal["one", "size"] = "one"
    tick: float = 0.01
    hold: float | None = None
    """How long a served key is safe from eviction. None is 0.25, or 0 with the memory adapter."""
    headroom: float | None = None
    """The share of the capacity kept out of the plan. None is 0.05, or 0 with the memory adapter."""
    concurrency: int = 32
    timeout: float = 30.0
    ttl: float | None = None
    rescan: float = 60.0
    drain: float = 5.0
    max_windows: int = MAX_WINDOWS

    def __post_init__(self) -> None:
        Capacity.parse(self.capacity)
        for name in ("tick", "concurrency", "timeout", "ttl", "rescan", "max_windows"):
            if (value := getattr(self, name)) is not None and not 0 < value < inf:
                raise UsageError(f"{name.replace('_', '-')} must be finite and above 0, not {shown(value)}")
        for name in ("default_within", "hold", "drain"):
            if (value := getattr(self, name)) is not None and not 0 <= value < inf:
                raise UsageError(f"{name.replace('_', '-')} must be finite and 0 or more, not {shown(value)}")
        if self.headroom is not None and not 0 <= self.headroom < 1:
            raise UsageError(f"headroom must be at least 0 and below 1, not {shown(self.headroom)}")
        if self.weight_by not in ("one", "size"):
            raise UsageError(f"weight-by must be 'one' or 'size', not {shown(self.weight_by)}")
