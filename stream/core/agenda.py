"""A queue of deadlines: a pairing heap, linked through its events.

Senders use a few lengths of window, so deadlines come in a few rising runs. An event that can end a run is
hung below that run's last. The tree is then a few long chains, and a push or a pop takes one or two
comparisons. Deadlines in any other order take amortised O(log) each.
"""

from __future__ import annotations

import math
from typing import Any, Final

from . import prefetch
from .links import Part

_OPEN_RUNS: Final = 6
_MOST_SPENT: Final = 64


class Event(Part):
    """Something that can be in one agenda. The earliest time comes first, then the lowest turn."""

    __slots__ = ("child", "sibling", "time", "turn")

    time: float
    turn: int
    child: Event | None  # the first of the events that hang below it, all of which come later
    sibling: Event | None

    def precedes(self, other: Event) -> bool:
        return self.time < other.time or (self.time == other.time and self.turn < other.turn)

    def __lt__(self, other: Event) -> bool:
        return self.precedes(other)


class Agenda(Part):
    __slots__ = ("_ends", "_first", "_kind", "_spent", "_spent_count", "count", "due")

    def __init__(self, kind: type[Event]) -> None:
        self.count = 0
        self.due = math.inf
        """The time of the first event."""
        self._kind = kind
        self._first: Event | None = None
        self._ends: list[Event] = []  # the last events of some of the runs, the latest first
        self._spent: Event | None = None  # with its siblings
        self._spent_count = 0

    def blank(self) -> Any:
        """An event to fill in and push."""
        event, kind = self._spent, self._kind
        if event is None:
            return kind.__new__(kind)
        self._spent = event.sibling
        self._spent_count -= 1
        return event

    def recycle(self, event: Event) -> None:
        """Nobody refers to this popped event any more, so `blank` may give it out again."""
        if self._spent_count < _MOST_SPENT:
            event.sibling = self._spent
            self._spent = event
            self._spent_count += 1

    def push(self, event: Event) -> None:
        event.child = None
        self.count += 1
        ends = self._ends
        for run in range(len(ends)):
            end = ends[run]
            if end.precedes(event):
                event.sibling = end.child
                end.child = ends[run] = event
                return
        if len(ends) == _OPEN_RUNS:
            del ends[0]
        ends.append(event)
        self._first = event if self._first is None else _join(self._first, event)
        self.due = self._first.time

    def pop(self) -> Any:
        """Take out the first event."""
        event = self._first
        if event is None:
            raise IndexError("the agenda is empty")
        if self._ends and self._ends[-1] is event:
            self._ends.pop()
        self.count -= 1
        first = self._first = None if event.child is None else _join_all(event.child)
        event.child = event.sibling = None
        self.due = math.inf if first is None else first.time
        prefetch.referents(first)
        return event

    def events(self) -> list[Any]:
        """In no useful order."""
        found = [] if self._first is None else [self._first]
        for event in found:
            child = event.child
            while child is not None:
                found.append(child)
                child = child.sibling
        return found


def _join(one: Event, other: Event) -> Event:
    """Make one tree of two. The `sibling` of a tree's top means nothing."""
    if other.precedes(one):
        one, other = other, one
    other.sibling = one.child
    one.child = other
    return one


def _join_all(first: Event) -> Event:
    """Make one tree of siblings: join them in pairs, and then the pairs from last to first."""
    pairs: Event | None = None
    tree = first
    while tree.sibling is not None:
        rest = tree.sibling.sibling
        tree = _join(tree, tree.sibling)
        if rest is None:
            break
        tree.sibling = pairs
        pairs, tree = tree, rest
    while pairs is not None:
        rest = pairs.sibling
        tree = _join(pairs, tree)
        pairs = rest
    tree.sibling = None
    return tree
