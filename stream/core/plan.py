"""What the controller asks of a policy.

A policy keeps a *plan*: a cache of its own, with its own waiting requests, that never sees the real one.
It writes what it does into `moves`, and the controller follows lazily. A plan promises that

- the keys it holds fit the capacity after every move, each at the size that it was loaded with;
- every request is a hit in the plan, or is answered by a load of its key or a drop no later than
  its deadline, and only a request with a penalty is dropped;
- its moves depend on its calls and its seed alone, never on the order of a set of strings.

Requests arrive in order of `time`, and none is larger than the capacity. The caller may `step` ahead of
the clock (loads take time; too many windows are open), so a request may arrive with a deadline before
that of a step already taken.
"""

import math
from typing import Final, Literal

from ..model import Request
from .links import Part
from .table import Record, Table

_SPARE_MOVES: Final = 32


class Move(Part):
    __slots__ = ("op", "record", "request")

    op: Literal["load", "evict", "drop"]
    record: Record
    request: Request  # the one dropped; it means nothing in other moves


class Moves(Part):
    """What a plan has just done, in order. The caller reads them and calls `clear`.

    The objects are used again, so the first `count` of `made` are the moves, and none may be kept.
    """

    __slots__ = ("count", "made")

    def __init__(self) -> None:
        self.count = 0
        self.made: list[Move] = []

    def add(self, op: Literal["load", "evict", "drop"], record: Record) -> Move:
        if self.count == len(self.made):
            self.made.append(Move())
        move = self.made[self.count]
        self.count += 1
        move.op = op
        move.record = record
        return move

    def drop(self, record: Record, request: Request) -> None:
        self.add("drop", record).request = request

    def clear(self) -> None:
        if self.count > _SPARE_MOVES:
            del self.made[_SPARE_MOVES:]
        self.count = 0


class Plan(Part):
    def __init__(self, table: Table | None = None) -> None:
        self.table = Table() if table is None else table
        """Shared with the controller, and with a plan that runs beside this one."""
        self.moves = Moves()
        self.due = math.inf
        """When `step` next has work; infinite if it has none, or only requests that can wait for ever."""
        self.cost = 0.0
        """The plan adds what it pays to this: loads, penalties and delay. It never reads it."""

    def take(self, record: Record, request: Request) -> bool:
        """Take a request, with its key's record. True if the plan holds the key, which answers it."""
        raise NotImplementedError

    def step(self) -> None:
        """Do the one earliest piece of work, whether or not its time has come.

        Repeated, this answers every request and closes every window, also those without a deadline.
        """

    def windows(self) -> int:
        """How many requests, answered or not, the plan has in memory until some later `step`."""
        return 0

    def held(self) -> list[Record]:
        raise NotImplementedError

    def shed(self) -> Record | None:
        """Evict the least valuable key; None if the plan is empty.

        Called when the real cache has less room than the plan thinks, as with pinned keys.
        """
        raise NotImplementedError

    def forget(self, key: str) -> None:
        """Stop holding `key`, if it is held, without a move: its load failed, or it is gone or stale."""
        raise NotImplementedError

    def resize(self, key: str, size: int, weight: float) -> None:
        """Correct a key's size and weight, if it is held, and evict until the plan fits again."""
        raise NotImplementedError

    def report(self) -> dict[str, float]:
        """Figures for monitoring, where they apply.

        `fractional_cost` and `rounded_cost` of the paper's solvers; `guarded` adds `following_paper`
        (0 or 1), `switches`, `paper_cost` and `fast_cost`. None but `following_paper` ever falls.
        """
        return {}
