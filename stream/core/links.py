"""Rings that are linked through their members, so that moving one takes no hashing and no allocation."""

from __future__ import annotations

from typing import Any


class Part:
    """A piece of a controller's state. It is copied empty, and copying.py then fills in its fields."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return blank, (type(self),)


def blank(kind: type[Part]) -> Part:
    return kind.__new__(kind)


class Link(Part):
    """Something that can be in one ring. While it is in none, its neighbours are None."""

    __slots__ = ("older", "younger")

    older: Any
    younger: Any

    def unlink(self) -> None:
        """Leave the ring, if it is in one."""
        older = self.older
        if older is not None:
            younger = self.younger
            older.younger = younger
            younger.older = older
            self.older = self.younger = None


class Ring(Link):
    """A queue. It is itself the link that closes the ring: after it comes the oldest member."""

    __slots__ = ()

    def __init__(self) -> None:
        self.older = self.younger = self

    def append(self, member: Link) -> None:
        member.older = self.older
        member.younger = self
        self.older.younger = member
        self.older = member

    def prepend(self, member: Link) -> None:
        member.younger = self.younger
        member.older = self
        self.younger.older = member
        self.younger = member

    def oldest(self) -> Any:
        """None if there are no members."""
        return None if self.younger is self else self.younger
