"""With --pass-through, the requests for objects that are larger than the whole cache."""

from collections import deque
from collections.abc import Iterable, Iterator
from math import inf

from ..stream.engine.ledger import Summary
from ..stream.model import Capacity, Command, Request


class Relay:
    """No policy can keep such an object, so each of its requests is dropped on arrival, at its penalty."""

    def __init__(self, capacity: Capacity) -> None:
        self._limit = capacity.limit if capacity.in_bytes else inf
        self._drops: deque[Command] = deque()
        self._count, self._cost = 0, 0.0

    def fitting(self, requests: Iterable[Request]) -> Iterator[Request]:
        for request in requests:
            if request.size <= self._limit:
                yield request
            else:
                self._count += 1
                self._cost += request.penalty or 0
                self._drops.append(Command(request.time, "drop", request.key, request))

    def among(self, commands: Iterable[Command]) -> Iterator[Command]:
        """The commands for the fitting requests, and in their places in time the drops of the others."""
        for command in commands:
            while self._drops and self._drops[0].time <= command.time:
                yield self._drops.popleft()
            yield command
        yield from self._drops

    def add_to(self, summary: Summary) -> None:
        summary.requests += self._count
        summary.dropped += self._count
        summary.penalty_cost += self._cost
