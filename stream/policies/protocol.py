"""What the controller asks of a policy.

A policy keeps a *plan*: a cache of its own, with its own waiting requests, that never sees the real one.
It writes what it does into `moves`, and the controller follows lazily. A policy promises that

- the keys it holds fit the capacity after every move, each at the size that it was loaded with;
- every request is a hit in the plan, or is answered by a LOAD of its key or a DROP no later than
  its deadline, and only a request with a penalty is dropped;
- its moves depend on its calls and its seed alone, never on the order of a set of strings.

Requests arrive in order of `time`, and none is larger than the capacity. The caller may `step` ahead of
the clock (loads take time; too many windows are open), so a request may arrive with a deadline before
that of a step already taken.
"""

from collections.abc import Iterable
from typing import Final, Literal, Protocol

from ..model import Request

LOAD: Final = 0
EVICT: Final = 1
DROP: Final = 2

Move = tuple[Literal[0], str] | tuple[Literal[1], str] | tuple[Literal[2], Request]


class Policy(Protocol):
    moves: list[Move]
    """Always the same list. The policy appends, and the caller empties it after each call."""

    due: float
    """When `step` next has work; infinite if it has none, or only requests that can wait for ever."""

    cost: float
    """What the plan has paid so far: loads, penalties and delay."""

    def arrive(self, request: Request) -> bool:
        """Take a request. True if the plan holds its key, which answers it."""

    def step(self) -> None:
        """Do the one earliest piece of work, whether or not its time has come.

        Repeated, this answers every request and closes every window, also those without a deadline.
        """

    def windows(self) -> int:
        """How many requests, answered or not, the plan has in memory until some later `step`."""

    def held(self) -> Iterable[str]:
        """The keys that the plan holds."""

    def shed(self) -> str | None:
        """EVICT the least valuable key and name it; None if the plan is empty.

        Called when the real cache has less room than the plan thinks, as with pinned keys.
        """

    def forget(self, key: str) -> None:
        """Stop holding `key`, if it is held, without a move: its load failed, or it is gone or stale."""

    def resize(self, key: str, size: int, weight: float) -> None:
        """Correct a held key's size and weight, if it is held, and EVICT until the plan fits again."""

    def report(self) -> dict[str, float]:
        """Figures for monitoring, where they apply.

        `fractional_cost` and `rounded_cost` of the paper's solvers; `guarded` adds `following_paper`
        (0 or 1), `switches`, `paper_cost` and `fast_cost`. None but `following_paper` ever falls.
        """
