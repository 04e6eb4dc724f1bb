"""An online solver for tiled interval cover: the fractional solver, and a rounding on top of it.

A page's current tile is either *bought*, which earns the page a star, or *kept*. A page never seen counts
as bought.

Invariant: after `settle`, at most `limit` pages other than the excluded one are kept. A bought tile stays
bought until its page is reset. The fractional solution never depends on the rounding's coins.

Cost and departures from the paper, which only cites a rounding: see quota.py and balanced.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from random import Random

from .fractional import Fractional
from .page import Page


class Cover(ABC):
    def __init__(self, limit: int, k: int, random: Random, buy: Callable[[Page], None]) -> None:
        self.limit = limit
        self.kept: dict[Page, int] = {}  # with the weight class of the tile
        self.cost = 0.0  # the rounded weight of the tiles bought
        self._fractional = Fractional(limit, k)
        self._random = random
        self._buy = buy

    @abstractmethod
    def reset(self, page: Page) -> None:
        """Close the page's tile and open a new one, which is kept."""

    @abstractmethod
    def remove(self, page: Page) -> None:
        """Count the page's tile as bought, for free."""

    @abstractmethod
    def settle(self, excluded: Page | None = None) -> None:
        """Restore the invariant, calling `buy` with the page of each tile bought."""

    def fractional(self) -> Fractional:
        """The fractional solution, up to date."""
        return self._fractional

    def fractional_cost(self) -> float:
        return self._fractional.cost

    def knows(self, page: Page) -> bool:
        """Whether the page is live or kept."""
        return page in self._fractional.cohort_of or page in self.kept

    def tracked(self) -> Collection[Page]:
        """The pages that differ from one never seen."""
        return {*self._fractional.cohort_of, *self.kept}
