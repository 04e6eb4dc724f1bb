"""The policies, by name."""

from ..model import Capacity, UsageError, shown
from .gdsf import Gdsf
from .lru import Lru
from .protocol import Policy
from .wait import Wait

POLICIES = ("guarded", "paper", "fast", "lru", "gdsf", "lru-wait", "gdsf-wait")
ROUNDINGS = ("quota", "balanced")


def make_policy(name: str, capacity: Capacity, seed: int = 0, rounding: str = "quota") -> Policy:
    if rounding not in ROUNDINGS:
        raise UsageError(f"unknown rounding {shown(rounding)}: choose from {', '.join(ROUNDINGS)}")
    match name:
        case "paper":
            from .paper import paper_policy

            return paper_policy(capacity, seed, rounding)
        case "lru":
            return Lru(capacity)
        case "gdsf":
            return Gdsf(capacity)
        case "lru-wait":
            return Wait(Lru(capacity))
        case "gdsf-wait" | "fast" | "guarded":
            return Wait(Gdsf(capacity))
    raise UsageError(f"unknown policy {shown(name)}: choose from {', '.join(POLICIES)}")
