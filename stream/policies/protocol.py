"""A policy that is written against keys alone, with no share in the controller's records.

It makes the promises of core/plan.py, and its methods are those of a `Plan`. This is the easy way to write
one, at the price of a second look-up for each request and move.
"""

from collections.abc import Iterable
from typing import Final, Literal, Protocol

from ..core.plan import Plan
from ..core.table import Record, new_record
from ..model import Request

LOAD: Final = 0
EVICT: Final = 1
DROP: Final = 2

Move = tuple[Literal[0], str] | tuple[Literal[1], str] | tuple[Literal[2], Request]


class Policy(Protocol):
    moves: list[Move]
    """Always the same list. The policy appends, and the caller empties it after each call."""
    due: float
    cost: float

    def arrive(self, request: Request) -> bool: ...
    def step(self) -> None: ...
    def windows(self) -> int: ...
    def held(self) -> Iterable[str]: ...
    def shed(self) -> str | None: ...
    def forget(self, key: str) -> None: ...
    def resize(self, key: str, size: int, weight: float) -> None: ...
    def report(self) -> dict[str, float]: ...


class Adapted(Plan):
    """Such a policy as a plan."""

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self._policy = policy
        self._paid = 0.0
        self.due = policy.due

    def take(self, record: Record, request: Request) -> bool:
        hit = self._policy.arrive(request)
        self._translate()
        return hit

    def step(self) -> None:
        self._policy.step()
        self._translate()

    def windows(self) -> int:
        return self._policy.windows()

    def held(self) -> list[Record]:
        return [self._record(key) for key in self._policy.held()]

    def shed(self) -> Record | None:
        key = self._policy.shed()
        self._translate()
        return None if key is None else self._record(key)

    def forget(self, key: str) -> None:
        self._policy.forget(key)
        self._translate()

    def resize(self, key: str, size: int, weight: float) -> None:
        self._policy.resize(key, size, weight)
        self._translate()

    def report(self) -> dict[str, float]:
        return self._policy.report()

    def _record(self, key: str) -> Record:
        """A key with no record is neither resident nor waited for, so a blank one will do."""
        return self.table.find(key) or new_record(Record, key)

    def _translate(self) -> None:
        policy = self._policy
        for move in policy.moves:
            if move[0] == DROP:
                self.moves.drop(self._record(move[1].key), move[1])
            else:
                self.moves.add("load" if move[0] == LOAD else "evict", self._record(move[1]))
        policy.moves.clear()
        self.due = policy.due
        self.cost += policy.cost - self._paid
        self._paid = policy.cost
