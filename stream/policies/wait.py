"""A baseline made to wait: a missing key is loaded at the earliest deadline of its requests.

A request with a delay cost is also due once its waiting has cost as much as the load. Nothing is dropped.
"""

import math

from ..core.agenda import Agenda, Event
from ..core.plan import Plan
from ..core.table import Record
from ..model import Request
from .eager import Eager, Held


class Waiters(Event):
    """The requests for one key, and when they are due. An earlier request moves them to a new event."""

    __slots__ = ("held", "requests")

    held: Held
    requests: list[Request]


class Wait(Plan):
    def __init__(self, cache: Eager) -> None:
        super().__init__(cache.table)
        self.moves = cache.moves
        self._cache = cache
        self._agenda = Agenda(Waiters)
        self._turn = 0
        self._now = -math.inf

    def take(self, record: Record, request: Request) -> bool:
        self._now = request.time
        if record.known:
            return self._cache.take(record, request)
        due = request.deadline
        if request.delay is not None:
            due = min(due, request.time + request.delay.longest_wait(float(request.weight)))
        before = record.wrapping
        requests = [] if before is None else before.requests
        requests.append(request)
        if before is None or due < before.time:
            self._turn += 1
            record.wrapping = waiters = self._agenda.blank()
            waiters.time, waiters.turn = due, self._turn
            waiters.held, waiters.requests = record, requests
            self._agenda.push(waiters)
            self.due = self._agenda.due
        return False

    def step(self) -> None:
        if not self._agenda.count:
            return
        if self._now < self.due < math.inf:
            self._now = self.due
        waiters = self._agenda.pop()
        self.due = self._agenda.due
        if waiters.held.wrapping is waiters:
            waiters.held.wrapping = None
            latest = waiters.requests[-1]
            self._cache.load(waiters.held, latest, len(waiters.requests))
            self.cost += float(latest.weight)
            for request in waiters.requests:
                self.cost += request._delay_cost(self._now)

    def windows(self) -> int:
        return self._agenda.count

    def held(self) -> list[Record]:
        return self._cache.held()

    def shed(self) -> Record | None:
        return self._cache.shed()

    def forget(self, key: str) -> None:
        self._cache.forget(key)

    def resize(self, key: str, size: int, weight: float) -> None:
        self._cache.resize(key, size, weight)
