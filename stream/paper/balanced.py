"""The `balanced` rounding: k + 1 copies of the kept set, of which one, drawn at the start, is followed.

It is the balanced-distribution rounding of Bansal, Buchbinder and Naor in discrete form, extended to an
excluded page. A *unit* of a page is its place in one copy.

Invariants, with N copies: (i) at most floor(3 N x) copies lack a page; (ii) for each weight class, the number
of pages of that class or above differs by at most 1 between any two copies. By (i) enough units may go to
bring the average copy within the limit, and (ii) carries that to every copy. Moving one unit disturbs at
most one page of each lighter class, so the expected cost is a constant times the fractional cost.

Cost: O(k^2) bits, and up to k + 1 unit moves of O(classes) for each reset. Sets of copies and sets of pages
are bit masks. That is far too slow for a large cache, hence MAX_CAPACITY.

Departure from the paper: it treats the cover with exclusions as plain paging, which it is not: many tiles
can end at once, and the excluded page's often does not. So every copy is held to the limit without it.
"""

from bisect import bisect_left
from collections import deque
from heapq import heapify, heappop, heapreplace
from math import ldexp
from random import Random
from typing import Final

from ..core.links import Part
from .cover import Cover
from .page import Page

MAX_CAPACITY: Final = 2048


class _Tier(Part):
    """One weight class. Each copy has `base` pages of this class or above; those in `high` have one more."""

    __slots__ = ("base", "high", "rank", "slots")

    def __init__(self, rank: int, base: int, high: int) -> None:
        self.rank = rank
        self.base = base
        self.high = high
        self.slots = 0  # the pages of this class


class _Share(Part):
    """The copies that hold one page."""

    __slots__ = ("holders", "page", "slot", "tier")

    def __init__(self, page: Page, slot: int, tier: _Tier) -> None:
        self.page = page
        self.slot = slot
        self.tier = tier
        self.holders = 0


class Balanced(Cover):
    def __init__(self, number: int, limit: int, k: int, random: Random) -> None:
        super().__init__(number, limit, k, random)
        self.copies = [0] * (k + 1)  # the slots of each one's pages
        self.shares: dict[Page, _Share] = {}
        self._all = (1 << (k + 1)) - 1
        self._chosen = random.randrange(k + 1)
        self._tiers: list[_Tier] = []  # lightest first
        self._in_slot: dict[int, _Share] = {}
        self._free_slots: list[int] = []
        self._left_chosen: deque[_Share] = deque()  # since the cover was last settled

    def reset(self, page: Page) -> None:
        tile = page.tile(self.number)
        self.kept += not tile.kept
        tile.kept, tile.opened_rank = True, page.rank
        self._fractional.reset(tile)
        share = self.shares.get(page)
        if share is not None and share.tier.rank != page.rank:
            self._release(share)
            share = None
        if share is None:
            self._admit(page)
        else:
            while share.holders != self._all:
                self._add_unit(share)

    def remove(self, page: Page) -> None:
        tile = page.tile(self.number)
        self.kept -= tile.kept
        tile.kept = False
        self._fractional.remove(tile)
        if page in self.shares:
            self._release(self.shares[page])

    def buy(self, excluded: Page | None) -> Page | None:
        for tile in self._fractional.enforce(None if excluded is None else excluded.tile(self.number)):
            if tile.page in self.shares:
                self._release(self.shares[tile.page])
        if self._over_limit(excluded):
            self._thin_out(excluded)
        while self._left_chosen:
            share = self._left_chosen.popleft()
            tile = share.page.tile(self.number)
            if tile.kept and not self.shares.get(share.page, share).holders >> self._chosen & 1:
                tile.kept = False
                self.kept -= 1
                self.cost += ldexp(1.0, tile.opened_rank)
                return share.page
        return None

    def _over_limit(self, excluded: Page | None) -> bool:
        if not self._tiers:
            return False
        base, high = self._tiers[0].base, self._tiers[0].high
        share = None if excluded is None else self.shares.get(excluded)
        lacking = self._all if share is None else self._all ^ share.holders
        fullest = base + 1 if high & lacking else base if high or lacking else base - 1
        return fullest > self.limit

    def _thin_out(self, excluded: Page | None) -> None:
        """Remove units, always of the page that lags furthest behind its x, until every copy fits."""
        count = len(self.copies)
        lagging = []
        for page, share in list(self.shares.items()):
            if page is not excluded:
                x, lacking = self._fractional.value(page.tile(self.number)), count - share.holders.bit_count()
                if lacking == count:
                    self._release(share)
                elif (allowed := min(count, int(3 * count * x)) - lacking) > 0:
                    lagging.append((lacking - count * x, share.slot, allowed))
        heapify(lagging)
        while self._over_limit(excluded):
            if not lagging:
                raise RuntimeError("the balanced rounding may remove no unit, yet a copy is over the limit")
            lead, slot, allowed = lagging[0]
            if allowed > 1:
                heapreplace(lagging, (lead + 1, slot, allowed - 1))
            else:
                heappop(lagging)
            self._remove_unit(self._in_slot[slot])

    def _admit(self, page: Page) -> None:
        """Put a new page into every copy, which leaves them balanced."""
        tiers = self._tiers
        at = bisect_left(tiers, page.rank, key=lambda tier: tier.rank)
        if at == len(tiers):
            tiers.append(_Tier(page.rank, 0, 0))
        elif tiers[at].rank != page.rank:
            tiers.insert(at, _Tier(page.rank, tiers[at].base, tiers[at].high))
        slot = self._free_slots.pop() if self._free_slots else len(self._in_slot)
        share = self.shares[page] = self._in_slot[slot] = _Share(page, slot, tiers[at])
        share.holders, bit = self._all, 1 << slot
        share.tier.slots |= bit
        self.copies = [copy | bit for copy in self.copies]
        for tier in tiers[: at + 1]:
            tier.base += 1

    def _release(self, share: _Share) -> None:
        while share.holders:
            self._remove_unit(share)
        del self.shares[share.page], self._in_slot[share.slot]
        self._free_slots.append(share.slot)
        share.tier.slots ^= 1 << share.slot
        if not share.tier.slots:
            self._tiers.remove(share.tier)

    def _remove_unit(self, share: _Share) -> None:
        copy = (share.holders & share.tier.high or share.holders).bit_length() - 1
        self._toggle(share, copy)
        for tier in self._tiers[self._tiers.index(share.tier) :: -1]:
            if not tier.high:
                tier.base -= 1
                tier.high = self._all
            elif not tier.high >> copy & 1:  # Two below the high copies: take a page from one of them.
                donor = tier.high.bit_length() - 1
                self._hand_over(tier, donor, copy)
                copy = donor
            tier.high ^= 1 << copy

    def _add_unit(self, share: _Share) -> None:
        lacking = self._all ^ share.holders
        copy = (lacking & ~share.tier.high or lacking).bit_length() - 1
        self._toggle(share, copy)
        for tier in self._tiers[self._tiers.index(share.tier) :: -1]:
            if tier.high >> copy & 1:  # Two above the low copies: give one of them a page.
                taker = (self._all ^ tier.high).bit_length() - 1
                self._hand_over(tier, copy, taker)
                copy = taker
            tier.high ^= 1 << copy
            if tier.high == self._all:
                tier.base += 1
                tier.high = 0

    def _hand_over(self, tier: _Tier, donor: int, taker: int) -> None:
        share = self._in_slot[(self.copies[donor] & ~self.copies[taker] & tier.slots).bit_length() - 1]
        self._toggle(share, donor)
        self._toggle(share, taker)

    def _toggle(self, share: _Share, copy: int) -> None:
        share.holders ^= 1 << copy
        self.copies[copy] ^= 1 << share.slot
        if copy == self._chosen:
            self._left_chosen.append(share)
