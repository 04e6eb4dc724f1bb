"""A priority queue whose items carry their own priority and place, so that no tuple is made for them."""

from __future__ import annotations

from typing import Any

from .links import Link, Part


class Item(Link):
    """Something that can be in one heap. The lowest priority comes first, then the lowest turn."""

    __slots__ = ("place", "priority", "turn")

    priority: float
    turn: int
    place: int  # in its heap

    def precedes(self, other: Item) -> bool:
        return self.priority < other.priority or (self.priority == other.priority and self.turn < other.turn)


class Heap(Part):
    """A binary heap, from which any item can be removed."""

    __slots__ = ("items",)

    def __init__(self) -> None:
        self.items: list[Any] = []
        """The first is the lowest."""

    def push(self, item: Item) -> None:
        self.items.append(item)
        self._rise(item, len(self.items) - 1)

    def remove(self, item: Item) -> None:
        last = self.items.pop()
        if last is not item:
            self.replace(item, last)

    def replace(self, old: Item, new: Item) -> None:
        """Put `new` in for `old`. They may be one item, whose priority has changed."""
        items = self.items
        place = old.place
        if place and new.precedes(items[(place - 1) >> 1]):
            self._rise(new, place)
            return
        count = len(items)
        below = 2 * place + 1
        while below < count:
            child = items[below]
            if below + 1 < count:
                sibling = items[below + 1]
                if sibling.precedes(child):
                    child = sibling
                    below += 1
            if not child.precedes(new):
                break
            items[place] = child
            child.place = place
            place = below
            below = 2 * place + 1
        items[place] = new
        new.place = place

    def _rise(self, item: Item, place: int) -> None:
        items = self.items
        while place:
            above = (place - 1) >> 1
            parent = items[above]
            if not item.precedes(parent):
                break
            items[place] = parent
            parent.place = place
            place = above
        items[place] = item
        item.place = place
