"""What can be set on a live pipeline."""

import re
from dataclasses import KW_ONLY, dataclass, field
from math import inf
from random import SystemRandom
from typing import Literal

from ..model import MAX_WINDOWS, Capacity, UsageError, shown

DEFAULT_HOLD = 0.25
DEFAULT_HEADROOM = 0.05


def secret_seed() -> int:
    """Whoever knows a live policy's seed can write requests that it will always miss."""
    return SystemRandom().getrandbits(63)


@dataclass(frozen=True)
class Settings:
    """Times are in seconds. docs/sidecar.md explains each field."""

    capacity: int | str | Capacity
    _: KW_ONLY
    policy: str = "guarded"
    seed: int = field(default_factory=secret_seed)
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
    wait: Literal["if-it-pays", "always"] = "if-it-pays"
    batch: int = 100
    """The most keys in one call of an adapter's `load_many`."""
    min_free: int | str = 0
    """Bytes, or text with a unit such as "2GiB"."""
    stale_if_error: float = 0.0
    negative_ttl: float = 0.0

    @property
    def min_free_bytes(self) -> int:
        if re.fullmatch(r"0+\s*([kmgtp]i?)?b?", str(self.min_free), re.IGNORECASE):
            return 0
        try:
            return Capacity.parse(self.min_free).limit
        except UsageError:
            raise UsageError(f"min-free must be a size such as 2GiB, not {shown(self.min_free)}") from None

    def __post_init__(self) -> None:
        Capacity.parse(self.capacity)
        _ = self.min_free_bytes
        for name in ("tick", "concurrency", "timeout", "ttl", "rescan", "max_windows", "batch"):
            if (value := getattr(self, name)) is not None and not 0 < value < inf:
                raise UsageError(f"{name.replace('_', '-')} must be finite and above 0, not {shown(value)}")
        for name in ("default_within", "hold", "drain", "stale_if_error", "negative_ttl"):
            if (value := getattr(self, name)) is not None and not 0 <= value < inf:
                raise UsageError(f"{name.replace('_', '-')} must be finite and 0 or more, not {shown(value)}")
        if self.headroom is not None and not 0 <= self.headroom < 1:
            raise UsageError(f"headroom must be at least 0 and below 1, not {shown(self.headroom)}")
        if self.weight_by not in ("one", "size"):
            raise UsageError(f"weight-by must be 'one' or 'size', not {shown(self.weight_by)}")
        if self.wait not in ("if-it-pays", "always"):
            raise UsageError(f"wait must be 'if-it-pays' or 'always', not {shown(self.wait)}")
