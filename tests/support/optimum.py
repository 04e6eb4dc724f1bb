"""The exact optimum of a tiny instance, by a search that shares nothing with the product's algorithms."""

from heapq import heappop, heappush
from itertools import count
from math import inf

from duecache.stream.model import Capacity


def optimum(requests, capacity):
    """The least total of loads, penalties and delay, from an empty cache. For about 20 requests of 6 keys.

    `requests` are in order of time. A key is loaded at the weight and size of its latest request.

    Moving a load or an eviction back to the last arrival before it never costs more, so the search acts
    only at arrivals. A request that is to be dropped is dropped on arrival, and costs no delay.
    """
    capacity = Capacity.parse(capacity)
    times = sorted({request.time for request in requests})
    latest = [{request.key: request for request in requests if request.time <= now} for now in times]

    def unserved(request):
        return inf if request.penalty is None else request.penalty

    def served(request, now):
        return min(unserved(request), request.delay.cost(now - request.time)) if request.delay else 0

    def moves(moment, cache, waiting):
        """(cost, state) for each single action. The cache is a set of (key, room)."""
        keys = {key for key, _ in cache}
        if moment >= 0:
            for entry in cache:
                yield 0, (moment, cache - {entry}, waiting)
            free = capacity.limit - sum(room for _, room in cache)
            for key, request in latest[moment].items():
                room = request.size if capacity.in_bytes else 1
                if key not in keys and room <= free:
                    done = {n for n in waiting if requests[n].key == key}
                    cost = request.weight + sum(served(requests[n], times[moment]) for n in done)
                    yield cost, (moment, cache | {(key, room)}, waiting - done)
        then = times[moment + 1] if moment + 1 < len(times) else None
        lapsed = {n for n in waiting if then is None or requests[n].deadline < then}
        new = {n for n, request in enumerate(requests) if request.time == then and request.key not in keys}
        yield sum(unserved(requests[n]) for n in lapsed), (moment + 1, cache, (waiting - lapsed) | new)

    start, order = (-1, frozenset(), frozenset()), count(1)
    best, frontier = {start: 0}, [(0, 0, start)]
    while frontier:
        cost, _, state = heappop(frontier)
        if state[0] == len(times):
            return cost
        if cost == best[state]:
            for extra, following in moves(*state):
                if cost + extra < best.get(following, inf):
                    best[following] = cost + extra
                    heappush(frontier, (cost + extra, next(order), following))
    raise ValueError("no schedule serves these requests")
