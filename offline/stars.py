"""A solution of the paper's hitting-set program, within a constant factor of the best.

Each page's time is cut into tiles (K_p): a tile closes at the deadline at which the windows that began
inside it have penalties above the page's weight. The whole solution is a set of *bought* tiles. A bought tile
has a star at each end and pays the penalties of the windows strictly inside it.

1. Right extensions: buy tiles until at most k are kept at every step.
2. Step t is then *crowded* if k pages other than p_t keep their tiles throughout I_t. The double-extension
   constraints hold at all other steps. At a crowded one, I_t must pay its penalty or meet a bought tile.
3. A linear program chooses those penalties. The paper's has an integrality gap of n - k; this one asks for
   the single missing page, so rounding at one half loses a factor of 2.
4. The crowded steps that remain are thinned to a net of windows that do not nest, and solved as a cover with
   exclusions (D_p). A crowded window around a member of the net has the same k pages, so the paper's
   extension procedure and its second net have nothing left to do.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np

from .cover import depth, keep_tiles, keep_tiles_excluding
from .program import Program
from .timeline import Flags, Ints
from .windows import Windows


@dataclass(frozen=True)
class Stars:
    page: Ints
    step: Ints
    penalised: Flags
    """By window."""


def place_stars(windows: Windows, slots: int, progress: Callable[[float], None]) -> Stars:
    tiles, steps = _Tiles(windows), len(windows.page)
    # A page's first and last tiles are bought outright. Any schedule pays as much to load it at all.
    inner = (tiles.first >= 0) & (tiles.stop < steps)
    kept = np.zeros(len(inner), bool)
    kept[inner] = keep_tiles(
        tiles.first[inner], tiles.stop[inner], tiles.cost[inner], slots, np.ones(steps, bool)
    )
    progress(0.5)

    crowded = np.flatnonzero(_crowded(windows, tiles, kept, slots))
    forfeited = crowded[_worth_forfeiting(windows, tiles, np.flatnonzero(kept), crowded)]
    crowded = np.setdiff1d(crowded, forfeited)
    starts = windows.start[crowded]
    net = crowded[starts > np.append(-1, np.maximum.accumulate(starts))[:-1]]
    kept[_bought_for_net(windows, tiles, kept, net, slots)] = False

    penalised = tiles.inside & ~kept[tiles.at]
    penalised[forfeited] = True
    if (_crowded(windows, tiles, kept, slots) & ~penalised).any():
        raise RuntimeError("the stars miss a double-extension constraint")
    page, step = np.tile(tiles.page[~kept], 2), np.append(tiles.first[~kept], tiles.stop[~kept])
    real = (step >= 0) & (step < steps)
    return Stars(page[real], step[real], penalised)


class _Tiles:
    """Tile p is page p's first, from step -1; its last stops after the last step."""

    def __init__(self, windows: Windows) -> None:
        pages, steps, weight = len(windows.weight), len(windows.page), windows.weight.tolist()
        page, first, stop, owed = list(range(pages)), [-1] * pages, [steps] * pages, [0.0] * pages
        current, previous, at, inside = list(range(pages)), [-1] * pages, [], []
        columns = (windows.page.tolist(), windows.start.tolist(), windows.penalty.tolist())
        for step, (p, start, penalty) in enumerate(zip(*columns, strict=True)):
            tile = current[p]
            counts = start > first[tile]  # Otherwise it holds the star at the tile's left end.
            closes = counts and owed[tile] + penalty > weight[p]
            if closes:
                stop[tile], current[p] = step, len(page)
                for column, value in ((page, p), (first, step), (stop, steps), (previous, tile)):
                    column.append(value)
                owed.append(0.0)
            elif counts:
                owed[tile] += penalty
            at.append(current[p])
            inside.append(counts and not closes)
        self.page, self.first, self.stop = np.array(page), np.array(first), np.array(stop)
        self.previous = np.array(previous)
        self.cost = windows.weight[self.page] + owed
        self.at: Ints = np.array(at)
        """By step: the critical page's tile."""
        self.inside: Flags = np.array(inside)
        """By step: whether the window lies strictly inside that tile."""


def _crowded(windows: Windows, tiles: _Tiles, kept: Flags, slots: int) -> Flags:
    steps = len(windows.page)
    full = depth(tiles.first[kept], tiles.stop[kept], steps) == slots
    entries = np.full(steps, -1)  # At each step, the latest at which a run of kept tiles began.
    begun = tiles.first[kept & ~kept[tiles.previous]]
    entries[begun] = begun
    settled = np.maximum.accumulate(entries) <= windows.start
    crowded: Flags = full & settled & ~kept[tiles.at] & ~tiles.inside
    return crowded


def _worth_forfeiting(windows: Windows, tiles: _Tiles, kept: Ints, crowded: Ints) -> Flags:
    """Which crowded windows pay their penalties, rather than have a tile bought that meets them."""
    if not np.isfinite(windows.penalty[crowded]).any():
        return np.zeros(len(crowded), bool)
    program = Program()
    bought = np.array([program.fraction(cost) for cost in tiles.cost[kept].tolist()])

    def running_sums(marks: Ints, steps: Ints) -> list[int]:
        """For each step, a variable that equals the amount bought of the tiles with a mark up to it."""
        order, sums, done = np.argsort(marks), [program.fraction(most=0)], 0
        counts, which = np.unique(np.searchsorted(marks[order], steps, "right"), return_inverse=True)
        for count in counts.tolist():
            sums.append(program.fraction(most=inf))
            program.exactly(
                {sums[-1]: -1, sums[-2]: 1} | dict.fromkeys(bought[order[done:count]].tolist(), 1), 0
            )
            done = count
        return [sums[position + 1] for position in which.tolist()]

    begun = running_sums(tiles.first[kept], crowded)
    over = running_sums(tiles.stop[kept], windows.start[crowded])
    dearest, paid = tiles.cost[kept].max(), []
    for penalty, upto, before in zip(windows.penalty[crowded].tolist(), begun, over, strict=True):
        paid.append(program.fraction(penalty) if penalty < dearest else program.fraction(most=0))
        program.at_most({upto: -1, before: 1, paid[-1]: -1}, -1)
    return program.solve()[paid] >= 0.5


def _bought_for_net(windows: Windows, tiles: _Tiles, kept: Flags, net: Ints, slots: int) -> Ints:
    """The tiles to buy so that no step of the net is crowded.

    A D_p tile opens at the first net step whose window starts after the end of the K_p tile in which the
    one before opened. Buying the K_p tile in which it opens hits the page for as long as it lasts.
    """
    steps, starts = net.tolist(), windows.start[net].tolist()
    reach = [0] * len(windows.weight)  # By page: the place in the net at which its next D_p tile opens.
    excluded = np.full(len(net), -1)
    found: list[tuple[int, int, int]] = []
    critical: dict[int, list[int]] = {}
    for place, page in enumerate(windows.page[net].tolist()):
        critical.setdefault(page, []).append(place)
    for tile, (page, stop) in enumerate(zip(tiles.page.tolist(), tiles.stop.tolist(), strict=True)):
        opens = reach[page]
        if opens < len(net) and steps[opens] < stop:
            reach[page] = closes = bisect_left(starts, stop)
            if kept[tile]:
                places = critical.get(page, [])
                excluded[places[bisect_left(places, opens) : bisect_left(places, closes)]] = len(found)
                found.append((tile, opens, closes))
    which, first, last = np.array(found, np.intp).reshape(-1, 3).T
    return which[~keep_tiles_excluding(first, last, tiles.cost[which], slots - 1, excluded)]
