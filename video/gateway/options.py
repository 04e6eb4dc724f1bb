"""What can be set on the gateway."""

import re
from dataclasses import dataclass
from math import inf

from ...stream.model import Capacity, UsageError, shown
from ..series import SeriesRule

_SMALL_SEGMENT, _LARGE_SEGMENT = 4 << 20, 32 << 20  # The second is ten seconds at 25 Mbit/s.
_SHARE_OF_CACHE = 8


@dataclass(frozen=True, kw_only=True)
class Options:
    """Times are in seconds. docs/gateway.md explains each field, and has the measurements behind them."""

    max_wait: float = 1.0
    min_buffer: float = 10.0
    prefetch: bool = True
    series_pattern: str | None = None
    ignore_args: frozenset[str] = frozenset()
    max_segment: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_wait", "min_buffer"):
            if not 0 <= (value := getattr(self, name)) < inf:
                raise UsageError(f"{name.replace('_', '-')} must be finite and 0 or more, not {shown(value)}")
        for name in self.ignore_args:
            if not re.fullmatch(r"[^\s&=,]+", name):
                raise UsageError(f"ignore-arg takes the name of one query argument, not {shown(name)}")
        SeriesRule(self.series_pattern)

    def largest(self, capacity: Capacity) -> int:
        """The bytes of the largest object that counts as a segment."""
        if self.max_segment is not None:
            return self.max_segment
        share = capacity.limit // _SHARE_OF_CACHE if capacity.in_bytes else _LARGE_SEGMENT
        return min(max(share, _SMALL_SEGMENT), _LARGE_SEGMENT)
