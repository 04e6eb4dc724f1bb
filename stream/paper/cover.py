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
    kept: Collection[Page]

    def __init__(self, limit: int, k: int, random: Random, buy: Callable[[Page], None]) -> None:
        self.limit = limit
        self.fractional = Fractional(limit, k)
        self.cost = 0.0  # the rounded weight of the tiles bought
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

    def tracked(self) -> Collection[Page]:
        """Forget the pages that equal one never seen, and return the rest."""
        fractional, rounded = self.fractional, self._rounded()
        fractional.cohort_of = {
            page: cohort for page, cohort in fractional.cohort_of.items() if cohort.scale or page in rounded
        }
        return fractional.cohort_of

    def _rounded(self) -> Collection[Page]:
        """The pages that the rounding has state for."""
        return self.kept
