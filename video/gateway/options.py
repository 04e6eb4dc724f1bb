"""What can be set on the gateway."""

import re
from dataclasses import dataclass
from math import inf

from ...stream.model import UsageError, shown
from ..series import SeriesRule


@dataclass(frozen=True, kw_only=True)
class Options:
    """Times are in seconds. docs/video.md explains each field, and has the measurements behind them."""

    max_wait: float = 1.0
    min_buffer: float = 10.0
    prefetch: bool = True
    series_pattern: str | None = None
    ignore_args: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        for name in ("max_wait", "min_buffer"):
            if not 0 <= (value := getattr(self, name)) < inf:
                raise UsageError(f"{name.replace('_', '-')} must be finite and 0 or more, not {shown(value)}")
        for name in self.ignore_args:
            if not re.fullmatch(r"[^\s&=,]+", name):
                raise UsageError(f"ignore-arg takes the name of one query argument, not {shown(name)}")
        SeriesRule(self.series_pattern)
