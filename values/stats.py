"""What a cache of values has done."""

from dataclasses import dataclass


@dataclass(slots=True, kw_only=True)
class CacheStats:
    capacity: int
    in_bytes: bool
    """Whether the capacity counts bytes or values."""

    # Counters, which never fall.
    hits: int = 0
    misses: int = 0
    """Look-ups that found no value. Several of them may share one load."""
    late: int = 0
    """Misses that could wait, and were answered after their `within` had passed."""
    calls: int = 0
    """Calls to the loader."""
    loads: int = 0
    """Keys that those calls asked for."""
    failures: int = 0
    """Loads that ended in an exception, or whose key `load_many` left out."""
    load_seconds: float = 0.0
    evictions: int = 0
    """Values removed to make room."""
    expirations: int = 0

    # The present state.
    values: int = 0
    bytes: int = 0
    """The sum of `size_of`; 0 if the capacity counts values."""
    pending: int = 0
    """Keys that wait for a load or are being loaded."""
