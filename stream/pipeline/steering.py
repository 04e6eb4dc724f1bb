"""The figures of a pipeline that steers a cache which fetches and serves by itself."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class Steering:
    observing: bool = False
    """Nothing is changed, so the pipeline's other figures are of a cache on paper."""
    problem: str = ""
    """What is wrong with the set-up, and what to change."""

    # Counters.
    requests: dict[str, int] = field(default_factory=lambda: dict.fromkeys(("hit", "miss", "pass"), 0))
    """Viewers' requests, a slice each, as nginx logged them. What is passed could not be kept."""
    read_ahead: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys(("used", "unused", "dropped"), 0)
    )
    origin_bytes: int = 0
    """What nginx really fetched, by its log."""
    would_fetch_bytes: int = 0
    """While observing: what it would have fetched for the same requests, had it been steered."""
    unlogged_files: int = 0
    """Files that were found in the directory before any log line told of them."""
    bad_lines: int = 0

    # Gauges.
    directory_bytes: int = 0
