"""The LRU cache that runs beside the real one, on paper, to show what is being saved."""

from collections import OrderedDict
from collections.abc import Container, Iterable

from ..model import Capacity, Request
from ..policies.lru import Lru

_REMEMBERED = 65_536


class Baseline:
    """It loads on arrival, when a size may be only a guess. The real cache's load puts that right."""

    def __init__(self, capacity: Capacity, measured: Container[str], *, by_size: bool) -> None:
        """`measured` is a live view of the keys whose size is no guess."""
        self._lru, self._measured, self._by_size = Lru(capacity), measured, by_size
        self._guesses: OrderedDict[str, tuple[int, float]] = OrderedDict()  # loads, and what they paid
        self._shown = 0.0

    @property
    def cost(self) -> float:
        """It is a counter, so after a guess that was too high it stands still until that is made up."""
        self._shown = max(self._shown, self._lru.cost)
        return self._shown

    def arrive(self, tickets: Iterable[Request]) -> None:
        misses = self._lru.run(tickets)
        for request in misses if self._by_size else ():
            if request.key not in self._measured and request.weight == request.size:
                loads, paid = self._guesses.get(request.key, (0, 0.0))
                self._guesses[request.key] = loads + 1, paid + request.weight
                if len(self._guesses) > _REMEMBERED:
                    self._guesses.popitem(last=False)

    def measure(self, key: str, size: int) -> None:
        loads, paid = self._guesses.pop(key, (0, 0.0))
        self._lru.cost += loads * size - paid
        self._lru.resize(key, size, size)
        self._lru.moves.clear()
