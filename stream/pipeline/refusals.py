"""Keys that it is no use to ask the origin for just now: they were missing, or too large."""

from collections import OrderedDict
from typing import NamedTuple

from ..model import DuecacheError, TooLargeError, shown
from .adapter import AdapterError
from .slots import Slot, Ticket

_REMEMBERED = 65_536
_FIRST_LOOK, _LAST_LOOK = 1.0, 60.0  # A key that was too large is looked at again, less and less often.


class _Refusal(NamedTuple):
    error: DuecacheError
    target: str | None
    until: float
    length: float


class Refusals:
    def __init__(self, negative_ttl: float, largest: int) -> None:
        self.keys: OrderedDict[str, _Refusal] = OrderedDict()
        self._negative_ttl, self._largest = negative_ttl, largest

    def of(self, ticket: Ticket) -> DuecacheError | None:
        if (refusal := self.keys.get(ticket.key)) is None or ticket.time >= refusal.until:
            return None
        if isinstance(refusal.error, TooLargeError):  # A sender who declares a size may know better.
            return TooLargeError(*refusal.error.args) if ticket.size == 1 else None
        return refusal.error if ticket.target == refusal.target else None  # One URL does not speak for all.

    def missing(self, slot: Slot, error: AdapterError, now: float) -> None:
        if self._negative_ttl:
            self._add(slot, error.with_traceback(None), now, self._negative_ttl)

    def too_large(self, slot: Slot, size: int, now: float) -> None:
        last = self.keys.get(slot.key)
        error = TooLargeError(
            f"key {shown(slot.key)} has {size} bytes, more than the cache's capacity of {self._largest}"
        )
        self._add(slot, error, now, _FIRST_LOOK if last is None else min(2 * last.length, _LAST_LOOK))

    def forget(self, key: str) -> None:
        self.keys.pop(key, None)

    def _add(self, slot: Slot, error: DuecacheError, now: float, length: float) -> None:
        self.forget(slot.key)
        self.keys[slot.key] = _Refusal(error, slot.target, now + length, length)
        if len(self.keys) > _REMEMBERED:
            self.keys.popitem(last=False)
