"""What the sampled keys have really cost of late, over a lower bound for them in their share of the cache."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass

from ..stream.model import Capacity
from ..stream.pipeline.slots import Ticket
from .sample import Fields, fields_of, scaled

Bound = Callable[[list[Fields], Capacity], Awaitable[float]]
"""Works out, off the event loop, a cost that no schedule can beat from an empty cache. Raises OSError."""

RECENT_REQUESTS = 8192
_FEWEST_REQUESTS = 32
_LARGEST_RATIO = 1e4


@dataclass(slots=True)
class Question:
    requests: list[Fields]
    capacity: Capacity
    cost: float = 0.0
    inherited: float = 0.0
    """The weight of the keys that were there before the first request, which a bound would charge for."""

    @classmethod
    def about(
        cls, tickets: Iterable[Ticket], capacity: Capacity, one_in: int, *, by_size: bool
    ) -> "Question | None":
        """Of those that were served or dropped. None if they are too few."""
        self, seen = cls([], scaled(capacity, 1 / one_in)), set[str]()
        for ticket in tickets:
            if ticket.op not in ("serve", "drop"):
                continue
            fields = fields_of(ticket, one_in, by_size=by_size)
            if capacity.in_bytes and fields["size"] > self.capacity.limit:
                continue
            self.requests.append(fields)
            self.cost += ticket.cost
            if ticket.key not in seen:
                seen.add(ticket.key)
                self.inherited += fields["weight"] if ticket.hit else 0
        return self if len(self.requests) >= _FEWEST_REQUESTS else None

    def ratio(self, bound: float) -> float:
        """0 if it has no value, as next to nothing needed to be loaded and yet something was."""
        least = bound - self.inherited
        if self.cost <= max(least, 0):  # The sample has had more than its share of the real cache.
            return 1.0
        return self.cost / least if least >= self.cost / _LARGEST_RATIO else 0.0
