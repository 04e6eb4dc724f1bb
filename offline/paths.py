"""Many shortest paths at once, in a graph whose edges may rent cache space."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .timeline import Floats, Ints


class Edges(NamedTuple):
    """Each pays `cost`, and rents `size` of space from instant `since` to instant `until`."""

    tail: Ints
    head: Ints
    cost: Floats
    size: Floats
    since: Ints
    until: Ints


class Paths:
    """The cheapest paths from node 0 to each of `goals`. No two of them may share an edge.

    Every edge leads to a higher `level`, so a whole level is relaxed in one array operation. Nodes that
    no edge enters, other than node 0, are ignored. `parts` is emptied on the way, to save memory.
    """

    def __init__(self, parts: list[Edges], level: Ints, goals: Ints) -> None:
        columns = list(zip(*parts, strict=True))
        parts.clear()
        tails, heads = (np.concatenate(columns.pop(0)) for _ in range(2))
        nodes = np.flatnonzero(np.bincount(heads))
        nodes = nodes[np.argsort(level[nodes], kind="stable")]
        number = np.zeros(len(level), np.intp)
        number[nodes] = np.arange(1, len(nodes) + 1)
        order = np.argsort(number[heads], kind="stable")
        tails, heads = number[tails[order]], number[heads[order]]
        self._edges = edges = Edges(tails, heads, *(np.concatenate(columns.pop(0))[order] for _ in range(4)))
        self._goals = number[goals]
        self._distance = np.zeros(len(nodes) + 1)
        self._through = np.zeros(len(heads))  # the distance to each edge's head by way of that edge
        self._scratch, self._rents = np.zeros(len(heads)), edges.since != edges.until
        first_edge = np.searchsorted(edges.head, np.arange(1, len(nodes) + 2))
        self._levels = []
        for low, high in pairwise([0, *(np.flatnonzero(np.diff(level[nodes])) + 1), len(nodes)]):
            entering = slice(first_edge[low], first_edge[high])
            groups = first_edge[low:high] - first_edge[low]
            self._levels.append(
                (edges.tail[entering], self._through[entering], groups, self._distance[low + 1 : high + 1])
            )

    def cheapest(self, rent: Floats) -> tuple[float, Floats]:
        """The paths' total cost, and the space they take after each instant but the last.

        `rent[t]` is the price of one unit of space from the first instant to instant t.
        """
        edges, distance, through = self._edges, self._distance, self._through
        # Every index is in range, and "clip" spares numpy a check and a copy.
        rent.take(edges.until, out=through, mode="clip")
        through -= rent.take(edges.since, out=self._scratch, mode="clip")
        through *= edges.size
        through += edges.cost
        for tails, costs, groups, distances in self._levels:
            costs += distance.take(tails)
            np.minimum.reduceat(costs, groups, out=distances)

        tight = np.flatnonzero(through == distance.take(edges.head, out=self._scratch, mode="clip"))
        entered_by = np.zeros(len(distance), np.intp)
        entered_by[edges.head.take(tight)] = tight
        visited, nodes = [], self._goals
        while len(nodes):
            visited.append(entered_by.take(nodes))
            nodes = edges.tail.take(visited[-1])
            nodes = nodes[nodes > 0]
        is_used = np.zeros(len(through), bool)
        is_used[np.concatenate(visited)] = True
        used = np.flatnonzero(is_used & self._rents)  # in order, which is kinder to the processor's cache
        size = edges.size.take(used)
        change = np.bincount(edges.since.take(used), size, len(rent))
        change -= np.bincount(edges.until.take(used), size, len(rent))
        return float(distance.take(self._goals).sum()), np.cumsum(change[:-1], dtype=float)
