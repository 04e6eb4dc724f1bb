"""A plan written in advance, as a policy for the controller to follow."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from math import inf

import numpy as np

from ..stream.model import Request
from ..stream.policies.protocol import DROP, EVICT, LOAD, Move
from .convert import Event
from .timeline import Timeline


class Script:
    """Takes the timeline's requests, each once and in order.

    It moves only when all of an instant's requests have arrived, so that a load has the weight of the last.
    A request for a key that the plan holds is answered then too, by naming that key's LOAD again.

    Once a stay in the plan has served its last request, its key is *released*, and goes when the controller
    asks for room. Any released key will do for the guarantee. Knowing the future, `shed` picks the one that
    would save least for the time until its next request.
    """

    def __init__(self, line: Timeline, events: list[Event], instant_of_step: list[int]) -> None:
        self._line, self._times = line, line.times.tolist()
        self._events = deque((instant_of_step[step], op, page) for step, op, page, _ in events)
        self._loads: list[list[int]] = [[] for _ in line.names]
        self._evictions: list[list[int]] = [[] for _ in line.names]  # Those to come, the next one last.
        for instant, op, page in self._events:
            if op != "evict":
                self._loads[page].append(instant)
        for instant, op, page in reversed(self._events):
            if op == "evict":
                self._evictions[page].append(instant)
        self._end = line.end_within(line.penalty)  # Past this, waiting has cost more than the penalty.

        # These three have an entry for each request, and one more that stands for none.
        count, order = len(line.key), np.argsort(line.key, kind="stable")
        self._start = np.append(line.start, len(line.times))
        self._saving = np.append(np.minimum(line.weight, line.penalty), 0.0)
        self._following = np.full(count + 1, count)
        again = line.key[order[1:]] == line.key[order[:-1]]
        self._following[order[:-1][again]] = order[1:][again]

        self._next_request = np.zeros(len(line.names), np.intp)  # by page
        self._arrived = 0
        self._held: set[int] = set()
        self._released: dict[int, None] = {}
        self._loaded: int | None = None  # To be released, perhaps, once the controller has made room for it.
        self._answers: deque[int | Request] = deque()  # Pages to name again, and requests to drop.
        self.moves: list[Move] = []
        self.due, self.cost = self._times[self._events[0][0]] if events else inf, 0.0

    def arrive(self, request: Request) -> bool:
        self._release_loaded()
        number = self._arrived
        self._arrived += 1
        page = int(self._line.key[number])
        self._next_request[page], loads = self._following[number], self._loads[page]
        if page in self._held:
            self._answers.append(page)
        elif bisect_left(loads, self._start[number]) == bisect_left(loads, self._end[number] + 1):
            if request.penalty is None:
                raise RuntimeError(f"the plan misses {request}")
            self._answers.append(request)
        if self._answers:
            self.due = request.time
        return False

    def step(self) -> None:
        self._release_loaded()
        if self._answers:
            answer = self._answers.popleft()
            if isinstance(answer, Request):
                self.moves.append((DROP, answer))
            else:
                self._load(answer)
        else:
            _, op, page = self._events.popleft()
            if op == "evict":
                self._held.remove(page)
                self._evictions[page].pop()
                self._released[page] = None
            else:
                self._load(page)
            if op == "load":
                self._held.add(page)
        if not self._answers:
            self.due = self._times[self._events[0][0]] if self._events else inf

    def _load(self, page: int) -> None:
        self.moves.append((LOAD, self._line.names[page]))
        self._released.pop(page, None)
        self._loaded = page

    def _release_loaded(self) -> None:
        page, self._loaded = self._loaded, None
        if page is not None:
            leaves = self._evictions[page][-1] if self._evictions[page] else len(self._times) - 1
            if page not in self._held or self._start[self._next_request[page]] > leaves:
                self._released[page] = None

    def shed(self) -> str | None:
        pages = np.fromiter(self._released, np.intp, len(self._released))
        if not len(pages):
            return None
        wanted = self._next_request[pages]
        page = int(pages[np.argmin(self._saving[wanted] / (wanted - self._arrived + 1))])
        del self._released[page]
        self.moves.append((EVICT, self._line.names[page]))
        return self._line.names[page]

    def windows(self) -> int:
        return len(self._answers) + len(self._events)

    def held(self) -> Iterable[str]:
        return [self._line.names[page] for page in sorted({*self._held, *self._released})]

    def forget(self, key: str) -> None:
        """No load fails in a replay."""

    def resize(self, key: str, size: int, weight: float) -> None:
        """No size is measured in a replay."""

    def report(self) -> dict[str, float]:
        return {}
