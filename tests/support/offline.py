"""Small random traces, and their optimum by exhaustive search over single commands."""

import heapq
import random
from itertools import count, pairwise

from duecache.stream.model import Capacity, Request

KINDS = ("hard", "penalty", "delay")
DELAYS = (0.25, 1, 3, [[1, 0], [2, 5]], [[0.5, 2], [3, 2.5], [4, 9]], [[1.5, 1], [2, 1]])


def tiny_trace(kind, seed, *, most=10, keys=4):
    """(requests, capacity). The kind "wild" has everything at once, and keys whose weight and size change."""
    rng, wild = random.Random(f"{kind}{seed}"), kind == "wild"
    in_bytes = wild and rng.random() < 0.5
    capacity = Capacity(rng.randint(3, 6), True) if in_bytes else Capacity(rng.randint(1, max(2, keys - 2)))
    scale = rng.choice([[1], [1, 2, 3], [1, 4, 16], [0, 0.5, 7]])
    weights = {key: rng.choice(scale) for key in "abcdefghij"[:keys]}
    requests, time = [], 0.0
    for number in range(rng.randint(most // 2, most)):
        time += rng.choice([0, 0.5, 1, 1])
        key, fields = rng.choice(list(weights)), {"within": rng.choice([0, 0, 1, 2, 2.25, 6])}
        if kind in ("penalty", "wild") and rng.random() < 0.6:
            fields["penalty"] = rng.choice([0, 0.25, 1, 2, 5, 20])
        if kind == "delay" or (wild and rng.random() < 0.5):
            fields["delay"] = rng.choice(DELAYS)
            if kind == "delay" or rng.random() < 0.5:
                del fields["within"]
        if wild and rng.random() < 0.4:
            weights[key] = rng.choice(scale)
        size = rng.randint(1, 3) if wild else 1
        requests.append(Request(key, time, weight=weights[key], size=size, id=number, **fields))
    return requests, capacity


def cheapest(requests, capacity):
    """The least cost of any schedule that acts at arrivals, at deadlines and halfway between them."""
    marks = sorted({r.time for r in requests} | {r.deadline for r in requests if r.deadline < float("inf")})
    times = sorted({*marks, *((a + b) / 2 for a, b in pairwise(marks)), marks[-1] + 1})
    latest = [{r.key: r for r in requests if r.time <= now} for now in times]

    def waited(request, now):
        return request.delay.cost(now - request.time) if request.delay else 0

    def successors(moment, resident, waiting):
        now, held = times[moment], dict(resident)
        for request in waiting:
            if request.key in held:
                yield waited(request, now), moment, resident, waiting - {request}
                return  # Serving it can do no harm.
        for request in waiting:
            if request.penalty is not None:
                yield request.penalty + waited(request, now), moment, resident, waiting - {request}
        for entry in resident:
            yield 0, moment, resident - {entry}, waiting
        for key, request in latest[moment].items():
            size = request.size if capacity.in_bytes else 1
            if key not in held and sum(held.values()) + size <= capacity.limit:
                yield request.weight, moment, resident | {(key, size)}, waiting
        if moment + 1 < len(times) and all(r.deadline >= times[moment + 1] for r in waiting):
            yield 0, moment + 1, resident, waiting | {r for r in requests if r.time == times[moment + 1]}

    order, seen = count(), set()
    heap = [(0, next(order), (0, frozenset(), frozenset(r for r in requests if r.time == times[0])))]
    while True:
        cost, _, state = heapq.heappop(heap)
        if state not in seen:
            seen.add(state)
            if times[state[0]] >= requests[-1].time and not state[2]:
                return cost
            for extra, *after in successors(*state):
                heapq.heappush(heap, (cost + extra, next(order), tuple(after)))
