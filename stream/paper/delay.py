"""From a delay cost to windows with penalties.

A request becomes a ladder of windows that all start at its arrival. Each ends when the delay has doubled
again, and its penalty is the delay added since the one before. The last is hard: it ends at the request's
deadline, or once waiting has cost more than loading the page and reloading any other. If the request has a
penalty of its own, the ladder ends when the delay reaches that, and the last window carries what is left.

Invariant: past the first window, the true delay is at most twice the penalties of the windows missed. The
hard stop at most doubles the optimum.

Cost: one window for each doubling. At first only those are opened that close the page's tile between them.
Each further one is opened when the last has ended with the request still waiting, so a very heavy page,
which puts the hard stop far off, does not fill the memory with the windows of requests long since served.

Departures from the paper: it has one window for every tick, without end. Time here is continuous, so the
doubling needs a first level, and a delay below that is not seen by the solvers. Nor are the upper rungs of a
request that has been served, so with delays their input depends a little on their coins.
"""

import math
from typing import Final

from ..core.links import Part
from ..model import MAX_NUMBER, Delay, Request, microseconds

_MICROSECOND: Final = 1e-6
_NEVER: Final = MAX_NUMBER


class Ladder(Part):
    """The windows of one request, in rising order of deadline. Each `climb` goes on to the next."""

    __slots__ = ("_delay", "_end", "_level", "_next", "_penalty", "_time", "charged", "deadline", "finished")

    def __init__(self, request: Request, delay: Delay, first: float, stop: float) -> None:
        self.deadline = self._time = request.time
        self.charged = 0.0  # the penalties of the windows so far
        self.finished = False
        self._delay = delay
        penalty = math.inf if request.penalty is None else float(request.penalty)
        self._penalty = penalty if penalty < stop else math.inf
        self._end = min(request.deadline, self._moment(min(stop, penalty)))
        self._level = max(first, delay.cost(delay.longest_wait(0.0) + _MICROSECOND))
        self._next = self._moment(self._level)

    def climb(self) -> float:
        """Returns the window's penalty, which is infinite for a hard one."""
        below = self.charged
        if not self._next < self._end:
            self.deadline, self.finished = self._end, True
            return self._penalty - below
        self.deadline = self._next
        while self._next == self.deadline:
            self.charged = self._level
            self._level *= 2
            self._next = self._moment(self._level)
        return self.charged - below

    def _moment(self, cost: float) -> float:
        """The last whole microsecond at which waiting has cost at most `cost`; infinite for never."""
        exact = self._time + self._delay.longest_wait(cost)
        if exact > _NEVER:
            return math.inf
        rounded = microseconds(exact)
        if rounded > exact:
            rounded = min(exact, microseconds(rounded - _MICROSECOND))
        return max(self._time, rounded)
