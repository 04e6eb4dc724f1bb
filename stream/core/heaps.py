"""Priority queues whose items carry their own priority and place, so that no tuple is made for them."""

from __future__ import annotations

import math
from typing import Any, Final

from . import prefetch
from .links import Link, Part

_OPEN_RUNS: Final = 6
_MOST_SPENT: Final = 64


class Item(Link):
    """Something that can be in one heap or agenda. The lowest priority comes first, then the lowest turn."""

    __slots__ = ("next", "place", "priority", "turn")

    priority: float
    turn: int
    place: int  # in its heap
    next: Item | None  # in its run, in an agenda

    def precedes(self, other: Item) -> bool:
        return self.priority < other.priority or (self.priority == other.priority and self.turn < other.turn)

    def __lt__(self, other: Item) -> bool:
        return self.precedes(other)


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


class Agenda(Part):
    """A queue of deadlines.

    Senders use a few lengths of window, so deadlines come in a few rising runs. An item joins the end of a
    run where it can, and only the first of each run is in the heap, which stays tiny.
    """

    __slots__ = ("_ends", "_heap", "_spent", "_spent_count", "count", "due")

    def __init__(self) -> None:
        self.count = 0
        self.due = math.inf
        """The priority of the first item."""
        self._heap = Heap()
        self._ends: list[Item] = []  # the last items of some of the runs, the latest first
        self._spent: Item | None = None
        self._spent_count = 0

    def blank(self, kind: type[Item]) -> Any:
        """An item to fill in and push. An agenda has only one kind of them."""
        item = self._spent
        if item is None:
            return kind.__new__(kind)
        self._spent = item.next
        self._spent_count -= 1
        return item

    def recycle(self, item: Item) -> None:
        """Nobody refers to this popped item any more, so `blank` may give it out again."""
        if self._spent_count < _MOST_SPENT:
            item.next = self._spent
            self._spent = item
            self._spent_count += 1

    def push(self, item: Item) -> None:
        item.next = None
        self.count += 1
        ends = self._ends
        for run in range(len(ends)):
            end = ends[run]
            if end.precedes(item):
                end.next = ends[run] = item
                return
        if len(ends) == _OPEN_RUNS:
            del ends[0]
        ends.append(item)
        self._heap.push(item)
        if item.priority < self.due:
            self.due = item.priority

    def pop(self) -> Any:
        """Take out the first item. There must be one."""
        heap = self._heap
        item = heap.items[0]
        if item.next is not None:
            prefetch.referents(item.next)
            heap.replace(item, item.next)
            item.next = None
        else:
            heap.remove(item)
            if self._ends and self._ends[-1] is item:
                self._ends.pop()
        self.count -= 1
        self.due = heap.items[0].priority if self.count else math.inf
        return item

    def items(self) -> list[Any]:
        """In no useful order."""
        found = []
        for item in self._heap.items:
            while item is not None:
                found.append(item)
                item = item.next
        return found
