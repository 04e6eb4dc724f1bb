"""Copies that come and go without our doing, as a listing or the back end's owner tells of them.

A listing is squared with what we believe a few keys at a time, while other calls go on. A key that has
changed since the listing began is left for the next one.
"""

from collections.abc import Iterable
from math import inf

from .adapter import Stored
from .inventory import Inventory
from .lead import Lead
from .slots import RESIDENT, Slot


class Drift:
    def __init__(self, inventory: Inventory, lead: Lead) -> None:
        self._inventory, self._lead = inventory, lead
        self._touched: set[str] | None = None  # None between listings
        self._unlisted: dict[str, Slot] = {}
        self._unknown: list[Stored] = []
        self._warm = False  # What the first listing finds has not appeared: it is the warm start.

    def touch(self, key: str) -> None:
        if self._touched is not None:
            self._touched.add(key)

    def begin_listing(self) -> None:
        self._touched, self._unlisted, self._unknown = set(), self._inventory.slots.copy(), []

    def listed(self, found: Iterable[Stored]) -> None:
        self._unknown += [stored for stored in found if self._unlisted.pop(stored.key, None) is None]

    def end_listing(self, *, complete: bool) -> None:
        if complete:
            self._unknown.sort(key=lambda stored: stored.loaded_at or 0)
            self._unknown.reverse()
        else:
            self._touched, self._unlisted, self._unknown = None, {}, []

    def square(self, keys: int) -> bool:
        """Act on up to so many of the listing's differences. True when none is left."""
        if (touched := self._touched) is None:
            return True
        for _ in range(keys):
            if self._unlisted:
                if (key := self._unlisted.popitem()[0]) not in touched:
                    self.lost(key)
            elif not self._unknown:
                self._touched, self._warm = None, True
                return True
            elif (
                stored := self._unknown.pop()
            ).key not in touched and stored.key not in self._inventory.slots:
                self._inventory.stats.appeared += self._warm
                self.adopt(stored)
        return False

    def lost(self, key: str) -> None:
        slot = self._inventory.slots.get(key)
        if slot is not None and slot.state is RESIDENT and not slot.spoiled:
            self._inventory.stats.vanished += 1
            self._inventory.discard(slot)

    def changed(self, slot: Slot, stored: Stored) -> None:
        """The back end has put another copy in the place of a resident one."""
        size = slot.size
        self._inventory.fill(slot, stored)
        self._inventory.stats.resident_bytes += slot.size - size
        if slot.key in self._inventory.slots:
            self._inventory.settle(slot)

    def adopt(self, stored: Stored) -> None:
        """Keep a copy of a key that has no slot, while there is room."""
        inventory, now = self._inventory, self._inventory.clock.now
        size = max(stored.size or 1, 1)
        slot = self._take_in(stored, size, inventory.weight_at(size, 1.0, 1), adopted=True)
        loaded_at = now if stored.loaded_at is None else min(stored.loaded_at, now)
        expires = inventory.expiries.start(stored.key, loaded_at)
        if stored.suspect or expires <= now:
            inventory.expire(slot, -inf if stored.suspect else expires)
        if not slot.spoiled:
            self._lead.settled(stored.key)
            inventory.apply(inventory.controller.adopt(stored.key, size=size, weight=slot.weight))

    def fetched(self, stored: Stored, size: int, weight: float) -> None:
        """The back end fetched a key by itself, for a request that the controller has just decided on."""
        inventory, wanted = self._inventory, stored.key in self._inventory.controller
        slot = self._take_in(stored, size, weight, adopted=not wanted)
        inventory.expiries.start(stored.key, inventory.clock.now)
        if not wanted:
            slot.unwant()
            inventory.settle(slot)

    def _take_in(self, stored: Stored, size: int, weight: float, *, adopted: bool) -> Slot:
        """Make the slot of a copy that is there already. Unless `adopted`, it counts as a load."""
        inventory = self._inventory
        slot = inventory.slots[stored.key] = Slot(stored.key, size, weight, stored)
        inventory.fill(slot, stored)
        inventory.books.loaded(slot, inventory.clock.now, adopted=adopted)
        inventory.settle(slot)
        return slot
