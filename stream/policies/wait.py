"""A baseline made to wait: a missing key is loaded at the earliest deadline of its requests.

A request with a delay cost is also due once its waiting has cost as much as the load. Nothing is dropped.
"""

from dataclasses import dataclass
from heapq import heappop, heappush
from math import inf

from ..model import Request
from .eager import Eager


@dataclass(slots=True)
class _Waiters:
    requests: list[Request]
    due: float


class Wait:
    def __init__(self, cache: Eager) -> None:
        self.moves = cache.moves
        self.due = inf
        self.cost = 0.0
        self._cache = cache
        self._waiting: dict[str, _Waiters] = {}
        self._agenda: list[tuple[float, int, _Waiters]] = []
        self._turn = 0
        self._now = -inf

    def arrive(self, request: Request) -> bool:
        self._now = request.time
        if request.key in self._cache:
            return self._cache.arrive(request)
        due = request.deadline
        if request.delay is not None:
            due = min(due, request.time + request.delay.longest_wait(request.weight))
        waiters = self._waiting.get(request.key)
        if waiters is None:
            waiters = self._waiting[request.key] = _Waiters([request], due)
        else:
            waiters.requests.append(request)
            if due >= waiters.due:
                return False
            waiters.due = due
        self._turn += 1
        heappush(self._agenda, (due, self._turn, waiters))
        self.due = self._agenda[0][0]
        return False

    def step(self) -> None:
        if not self._agenda:
            return
        due, _, waiters = heappop(self._agenda)
        self.due = self._agenda[0][0] if self._agenda else inf
        if self._now < due < inf:
            self._now = due
        requests, waiters.requests = waiters.requests, []
        if requests:
            latest = requests[-1]
            del self._waiting[latest.key]
            self._cache.load(latest, len(requests))
            self.cost += latest.weight + sum(r.delay.cost(self._now - r.time) for r in requests if r.delay)

    def windows(self) -> int:
        return len(self._agenda)

    def held(self) -> list[str]:
        return self._cache.held()

    def shed(self) -> str | None:
        return self._cache.shed()

    def forget(self, key: str) -> None:
        self._cache.forget(key)

    def resize(self, key: str, size: int, weight: float) -> None:
        self._cache.resize(key, size, weight)

    def report(self) -> dict[str, float]:
        return {}
