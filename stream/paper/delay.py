"""From a delay cost to windows with penalties.

A request becomes a ladder of windows that all start at its arrival. Each ends when the delay has doubled
again, and its penalty is the delay added since the one before. The last is hard: it ends at the request's
deadline, or once waiting has cost more than loading the page and reloading any other. If the request has a
penalty of its own, the ladder ends when the delay reaches that, and the last window carries what is left.

Invariant: past the first window, the true delay is at most twice the penalties of the windows missed. The
hard stop at most doubles the optimum.

Cost: one window for each doubling between `first` and `stop`.

Departures from the paper: it has one window for every tick, without end. Time here is continuous, so the
doubling needs a first level, and a delay below that is not seen by the solvers.
"""

from math import inf
from typing import Final

from ..model import MAX_NUMBER, Delay, Request

_MICROSECOND: Final = 1e-6


def ladder(request: Request, delay: Delay, first: float, stop: float) -> list[tuple[float, float]]:
    """The (deadline, penalty) of each window, in rising order of deadline. Infinity marks a hard one."""
    penalty = inf if request.penalty is None else request.penalty
    end = min(request.deadline, _moment(request, delay, min(stop, penalty)))
    rungs: list[tuple[float, float]] = []
    charged, level = 0.0, max(first, delay.cost(delay.longest_wait(0.0) + _MICROSECOND))
    while (deadline := _moment(request, delay, level)) < end:
        if rungs and rungs[-1][0] == deadline:
            rungs[-1] = (deadline, rungs[-1][1] + level - charged)
        else:
            rungs.append((deadline, level - charged))
        charged, level = level, 2 * level
    rungs.append((end, penalty - charged if penalty < stop else inf))
    return rungs


def _moment(request: Request, delay: Delay, cost: float) -> float:
    """The last whole microsecond at which the request has waited for at most `cost`; infinite for never."""
    exact = request.time + delay.longest_wait(cost)
    if exact > MAX_NUMBER:
        return inf
    rounded = round(exact, 6)
    return max(request.time, rounded if rounded <= exact else min(exact, round(rounded - _MICROSECOND, 6)))
