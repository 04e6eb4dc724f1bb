"""What can be set on the gateway."""

import re
from dataclasses import dataclass
from math import inf

from ...model import UsageError, shown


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
        if self.series_pattern is not None:
            try:
                groups = re.compile(self.series_pattern).groupindex
            except (re.error, OverflowError) as error:
                raise UsageError(f"series-pattern {shown(self.series_pattern)}: {error}") from None
            if "index" not in groups:
                raise UsageError("series-pattern needs a group for the segment's number: (?P<index>[0-9]+)")
