"""Tiled interval cover, with and without exclusions.

The paper buys tiles so that at least n - k pages are covered at every time. Said the other way round, it
*keeps* tiles so that at most k lie over any time, and pays for the rest; n is then not needed. Tile i lies
over the times from `first[i]` to just before `stop[i]`.
"""

from collections import defaultdict
from math import inf

import numpy as np

from .program import Program
from .timeline import Flags, Floats, Ints


def depth(first: Ints, stop: Ints, times: int) -> Ints:
    """How many tiles lie over each time."""
    return np.cumsum(np.bincount(first, minlength=times + 1) - np.bincount(stop, minlength=times + 1))[:-1]


def keep_tiles(first: Ints, stop: Ints, cost: Floats, limit: int, checked: Flags) -> Flags:
    """The tiles to keep, at most `limit` over each checked time, so that the others cost least.

    This is a minimum-cost flow, so the vertices of its linear program are whole.
    """
    return _relaxed(first, stop, cost, limit, checked, np.full(len(checked), -1)) > 0.5


def keep_tiles_excluding(first: Ints, stop: Ints, cost: Floats, limit: int, excluded: Ints) -> Flags:
    """The same at every time t, but without counting tile `excluded[t]` (-1: none). At most twice the least.

    Tiles that the linear program keeps no more than half of are given up. Wherever the rest are still r too
    many, the program gave up at least r of them, and twice its solution gives up 2r, which is r and the
    excluded tile too. So a cover without exclusions can finish the job.
    """
    times = len(excluded)
    kept = _relaxed(first, stop, cost, limit, np.ones(times, bool), excluded) > 0.5
    crowded = depth(first[kept], stop[kept], times) - np.append(kept, False)[excluded] > limit
    kept[kept] = keep_tiles(first[kept], stop[kept], cost[kept], limit, crowded)
    return kept


def _relaxed(first: Ints, stop: Ints, cost: Floats, limit: int, checked: Flags, excluded: Ints) -> Floats:
    """The part of each tile that the linear program keeps."""
    rows = np.flatnonzero(checked & (depth(first, stop, len(checked)) - (excluded >= 0) > limit))
    enters, leaves = np.searchsorted(rows, first), np.searchsorted(rows, stop)
    contested = np.flatnonzero(enters < leaves)
    share = np.ones(len(first))
    if not len(contested):
        return share

    # Each row says how its time differs from the one before, so that a tile appears twice, not at every time.
    program = Program()
    variable = {tile: program.fraction(-cost[tile]) for tile in contested.tolist()}
    changes: list[defaultdict[int, float]] = [defaultdict(float) for _ in range(len(rows) + 1)]
    for tile, number in variable.items():
        changes[enters[tile]][number] += 1
        changes[leaves[tile]][number] -= 1
    for row, tile in enumerate(excluded[rows].tolist()):
        unused = program.fraction(most=inf)
        changes[row][unused], changes[row + 1][unused] = 1, -1
        if tile >= 0:
            changes[row][variable[tile]] -= 1
            changes[row + 1][variable[tile]] += 1
        program.exactly(changes[row], 0 if row else limit)
    share[contested] = program.solve()[: len(contested)]
    return share
