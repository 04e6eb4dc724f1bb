"""An online solver for tiled interval cover: the fractional solver, and a rounding on top of it.

A page's current tile is either *bought*, which earns the page a star, or *kept*. A page never seen counts
as bought.

Invariant: after `settle`, at most `limit` pages other than the excluded one are kept. A bought tile stays
bought until its page is reset. The fractional solution never depends on the rounding's coins.

Cost and departures from the paper, which only cites a rounding: see quota.py and balanced.py.
"""

from random import Random

from ..core.links import Part
from .fractional import Fractional
from .page import Page


class Cover(Part):
    """`number` says which of a page's tiles is this cover's."""

    def __init__(self, number: int, limit: int, k: int, random: Random) -> None:
        self.number = number
        self.limit = limit
        self.kept = 0  # how many tiles are
        self.cost = 0.0  # the rounded weight of the tiles bought
        self._fractional = Fractional(limit, k)
        self._random = random

    def reset(self, page: Page) -> None:
        """Close the page's tile and open a new one, which is kept."""
        raise NotImplementedError

    def remove(self, page: Page) -> None:
        """Count the page's tile as bought, for free."""
        raise NotImplementedError

    def buy(self, excluded: Page | None) -> Page | None:
        """Buy one tile and return its page, or None once the invariant holds."""
        raise NotImplementedError

    def settle(self, excluded: Page | None) -> list[Page]:
        """Restore the invariant, and return the pages whose tiles that has bought."""
        bought = []
        while (page := self.buy(excluded)) is not None:
            bought.append(page)
        return bought

    def fractional(self) -> Fractional:
        """The fractional solution, up to date."""
        return self._fractional

    def fractional_cost(self) -> float:
        return self._fractional.cost
