"""A trace as the paper's problem: pages of fixed weight, windows with penalties, one deadline a step.

A delay cost becomes nested windows whose penalties add up to it. The paper makes one for every tick, without
end. Here a window is made only when the loss has doubled, so a request's loss is at most twice the penalties
of its unserved windows, plus a least loss too small to make a window for. Those least losses add up to no
more than the optimum: a page with n requests costs it at least the smaller of its weight and their
penalties, and each request's least loss is an n-th of that. A request whose loss has passed its page's weight
plus the largest weight waits no longer, since swapping its page in and out again would be cheaper.
"""

from dataclasses import dataclass

import numpy as np

from .timeline import Floats, Ints, Timeline


@dataclass(frozen=True)
class Windows:
    """Window t has its deadline at step t. A hard window's penalty is infinite."""

    page: Ints
    start: Ints
    """The first step inside the window."""
    penalty: Floats
    instant: Ints
    """When the step happens."""
    weight: Floats
    """By page."""


def to_windows(line: Timeline, *, patient: bool = True) -> Windows:
    """A page weighs the mean of its requests. Unless `patient`, no request waits once waiting has a cost."""
    counts = np.bincount(line.key)
    weight = np.bincount(line.key, line.weight) / counts
    own = weight[line.key]
    last = line.end_within(np.minimum(line.penalty, own + weight.max() if patient else 0))
    paid = np.zeros(len(last))
    parts: list[tuple[Ints, Ints, Floats]] = []
    allowed = np.minimum(own, line.penalty) / counts[line.key]
    which = np.flatnonzero(line.delays.present)
    end = line.start - 1
    while len(which):
        end[which] = np.maximum(end[which] + 1, line.end_within(allowed, which))
        which = which[end[which] < last[which]]
        loss = line.delay_at(which, end[which] + 1)
        parts.append((which, end[which], np.maximum(loss - paid[which], 0)))
        paid[which] = loss
        allowed[which] = 2 * loss
    parts.append((np.arange(len(last)), last, np.maximum(line.penalty - paid, 0)))

    request, instant, penalty = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((-line.start[request], instant))  # Among equal deadlines, the later start first.
    request, instant = request[order], instant[order]
    start = np.searchsorted(instant, line.start[request])
    return Windows(line.key[request], start, penalty[order], instant, weight)
