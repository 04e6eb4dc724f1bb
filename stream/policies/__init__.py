"""The policies, by name."""

from ..model import Capacity, UsageError, shown
from .protocol import Policy

POLICIES = ("guarded", "paper", "fast", "lru", "gdsf", "lru-wait", "gdsf-wait")
ROUNDINGS = ("quota", "balanced")


def make_policy(name: str, capacity: Capacity, seed: int = 0, rounding: str = "quota") -> Policy:
    if rounding not in ROUNDINGS:
        raise UsageError(f"unknown rounding {shown(rounding)}: choose from {', '.join(ROUNDINGS)}")
    raise UsageError(f"unknown policy {shown(name)}: choose from {', '.join(POLICIES)}")
