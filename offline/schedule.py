"""A finished schedule and its cost."""

from dataclasses import dataclass

from ..stream.engine.ledger import Summary
from ..stream.model import Command


@dataclass(frozen=True)
class Schedule:
    """Commands that answer every request of a trace, in the order in which to carry them out."""

    commands: list[Command]
    summary: Summary
