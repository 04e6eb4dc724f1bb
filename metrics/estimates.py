"""What a sample of the traffic says about other capacities and other policies."""

from dataclasses import dataclass, field

OTHER_CAPACITIES = (0.5, 2, 4)
"""As multiples of the real one."""


@dataclass(slots=True)
class Estimates:
    what_if: dict[float, float] = field(default_factory=lambda: dict.fromkeys((1, *OTHER_CAPACITIES), 0.0))
    """The cost so far at each multiple of the capacity. That at 1 is the real cost up to the same moment."""
    optimum_ratio: float = 0.0
    """The cost of recent requests over a lower bound for them, or 0 if that is not known."""
    what_if_one_in: int = 0
    optimum_one_in: int = 0
    """Each estimate is made from one key in so many. 0 if it is turned off."""
