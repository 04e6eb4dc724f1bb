"""The baselines do exactly what their names say, so that a saving over them means something."""

from itertools import count

import pytest
from cachetools import LRUCache

from duecache.stream import Controller, Request

from support.traffic import plain, replay, web


def commands(requests, capacity, policy, op):
    return [(c.time, c.key) for c in Controller(capacity, policy=policy).run(requests) if c.op == op]


@pytest.mark.parametrize("in_bytes", [False, True])
def test_lru_misses_when_cachetools_does(in_bytes):
    requests, misses = web(1), []
    cache = LRUCache(300, getsizeof=(lambda request: request.size) if in_bytes else None)
    for request in requests:
        if cache.get(request.key) is None:
            cache[request.key] = request
            misses.append((request.time, request.key))
    assert commands(requests, "300B" if in_bytes else 300, "lru", "load") == misses


@pytest.mark.parametrize("in_bytes", [False, True])
def test_gdsf_evicts_what_its_definition_says(in_bytes):
    requests, evictions = web(2, count=3000), []
    held, level, turn = {}, 0.0, count()  # each key's rank, turn, count and size
    for request in requests:
        size = request.size if in_bytes else 1
        hits = held.pop(request.key, (0, 0, 0))[2] + 1
        while sum(item[3] for item in held.values()) + size > 100:
            victim = min(held, key=held.get)
            level = held.pop(victim)[0]
            evictions.append((request.time, victim))
        held[request.key] = (level + hits * request.weight / size, next(turn), hits, size)
    assert commands(requests, "100B" if in_bytes else 100, "gdsf", "evict") == evictions


@pytest.mark.parametrize("name", ["lru", "gdsf"])
def test_without_slack_waiting_changes_nothing(name):
    requests = [request._replace(deadline=request.time) for request in web(3, count=2000)]
    assert commands(requests, 50, f"{name}-wait", "load") == commands(requests, 50, name, "load")


@pytest.mark.parametrize("name", ["lru", "gdsf"])
def test_the_waiting_kind_loads_once_at_the_earliest_deadline(name):
    requests = [Request("a", 0, deadline=9), Request("b", 1), Request("a", 2, deadline=5), Request("b", 3)]
    assert commands(requests, 1, f"{name}-wait", "load") == [(1, "b"), (5, "a")]
    assert commands(requests, 1, name, "load") == [(0, "a"), (1, "b"), (2, "a"), (3, "b")]


def test_gdsf_wait_counts_every_waiter():
    requests = [*plain("aaa", deadline=3), Request("b", 4), Request("c", 5)]
    assert commands(requests, 2, "gdsf-wait", "evict") == [(5, "b")]


@pytest.mark.parametrize("policy", ["lru-wait", "gdsf-wait"])
def test_a_delayed_request_waits_until_that_has_cost_a_load(policy):
    assert commands([Request("a", 1, weight=6, delay=2)], 1, policy, "load") == [(4, "a")]


@pytest.mark.parametrize("policy", ["lru", "gdsf", "lru-wait", "gdsf-wait"])
def test_nothing_is_dropped(policy):
    assert replay(plain("abc", weight=5, penalty=0), 1, policy) == 15
