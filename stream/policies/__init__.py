"""The policies, by name."""

from ..core.plan import Plan
from ..model import Capacity, UsageError, shown
from .fast import Fast
from .gdsf import Gdsf
from .guarded import Guarded
from .lru import Lru
from .paper_bytes import paper_policy
from .wait import Wait

POLICIES = ("guarded", "paper", "fast", "lru", "gdsf", "lru-wait", "gdsf-wait")
ROUNDINGS = ("quota", "balanced")


def make_policy(name: str, capacity: Capacity, seed: int = 0, rounding: str = "quota") -> Plan:
    if rounding not in ROUNDINGS:
        raise UsageError(f"unknown rounding {shown(rounding)}: choose from {', '.join(ROUNDINGS)}")
    match name:
        case "guarded":
            fast = Fast(capacity)
            return Guarded(fast, paper_policy(capacity, seed, rounding, fast.table))
        case "fast":
            return Fast(capacity)
        case "paper":
            return paper_policy(capacity, seed, rounding)
        case "lru":
            return Lru(capacity)
        case "gdsf":
            return Gdsf(capacity)
        case "lru-wait":
            return Wait(Lru(capacity))
        case "gdsf-wait":
            return Wait(Gdsf(capacity))
    raise UsageError(f"unknown policy {shown(name)}: choose from {', '.join(POLICIES)}")
