"""Least recently used: the cache that most users have today."""

from collections import OrderedDict

from ..model import Capacity, Request
from .eager import Eager


class Lru(Eager):
    def __init__(self, capacity: Capacity) -> None:
        super().__init__(capacity)
        self._order: OrderedDict[str, None] = OrderedDict()

    def _rank(self, request: Request, count: int) -> None:
        self._order[request.key] = None
        self._order.move_to_end(request.key)

    def _pop(self) -> str:
        return self._order.popitem(False)[0]

    def _remove(self, key: str) -> None:
        del self._order[key]
