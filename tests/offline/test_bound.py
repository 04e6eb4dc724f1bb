import random
from functools import cache
from itertools import count
from math import inf

import numpy as np
import pytest

from duecache.offline import bound, lower_bound, stays
from duecache.offline.timeline import Timeline
from duecache.stream.model import Capacity, Request, RequestError, TooLargeError

from support.offline import KINDS, cheapest, tiny_trace


def cheapest_with_rent(requests, times, rent, in_bytes):
    """One key's least cost when space is rented, by trying every choice at every instant."""

    @cache
    def onward(instant, size, waiting):
        if instant == len(times):
            return sum(inf if r.penalty is None else r.penalty for r in waiting)
        now = times[instant]
        waiting += tuple(r for r in requests if r.time == now)
        answered = sum(loss(r, now) for r in waiting)
        gap = rent[min(instant + 1, len(times) - 1)] - rent[instant]

        def resident(size):
            return answered + min(onward(instant + 1, 0, ()), size * gap + onward(instant + 1, size, ()))

        options = [resident(size) if size else onward(instant + 1, 0, waiting)]
        for latest in [r for r in requests if r.time <= now][-1:]:
            options.append(latest.weight + resident(latest.size if in_bytes else 1))
        return min(options)

    def loss(request, now):
        delay = request.delay.cost(now - request.time) if request.delay else 0
        return min(
            delay if now <= request.deadline else inf, inf if request.penalty is None else request.penalty
        )

    return onward(0, 0, ())


def both_at_random_rents(kind, seed):
    """What the graph says that the keys pay, and what they really pay."""
    (requests, capacity), rng = tiny_trace(kind, seed, most=30, keys=3), random.Random(seed)
    line = Timeline(requests, capacity)
    graph = stays.Stays(line)
    knots = np.arange(len(line.times)) if graph.knots is None else graph.knots
    at_knots = np.cumsum([rng.choice([0, 0.1, 1, 1, 6]) for _ in knots])
    rent = np.interp(line.times, line.times[knots], at_knots - at_knots[0])
    total, _ = graph.paths.cheapest(rent)
    by_key = ([r for r in requests if r.key == key] for key in line.names)
    truth = sum(cheapest_with_rent(own, line.times, rent, capacity.in_bytes) for own in by_key)
    return total - graph.refund, truth


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("few_knots", [False, True])
def test_the_graph_finds_each_keys_cheapest_stays(kind, few_knots, monkeypatch):
    if few_knots:
        monkeypatch.setattr(stays, "FEWEST_REQUESTS", 0)
        monkeypatch.setattr(stays, "KNOTS_PER_REQUEST", 1)
    for seed in range(100):
        found, truth = both_at_random_rents(kind, seed)
        assert found == pytest.approx(truth), seed


@pytest.mark.parametrize(
    "limits",
    [{}, {"LONGEST_CHAIN": 2}, {"LOADS_PER_REQUEST": 1, "KNOTS_PER_REQUEST": 1, "FEWEST_REQUESTS": 0}],
    ids=["changing keys", "cut chains", "spent allowances"],
)
def test_every_short_cut_errs_downwards(limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(stays, name, value)
    for seed in range(100):
        for kind in ("wild", KINDS[seed % 3]):
            found, truth = both_at_random_rents(kind, seed)
            assert found <= truth + 1e-9, (kind, seed)


@pytest.mark.parametrize("kind", [*KINDS, "wild"])
def test_no_schedule_beats_the_bound_and_it_is_near_the_best(kind, monkeypatch):
    monkeypatch.setattr(bound, "MOST_ROUNDS", 60)
    traces = [tiny_trace(kind, seed) for seed in range(80)]
    pairs = [(lower_bound(*trace), cheapest(*trace)) for trace in traces]
    assert [seed for seed, (low, best) in enumerate(pairs) if not 0 <= low <= best] == []
    assert sum(low for low, _ in pairs) >= 0.85 * sum(best for _, best in pairs)


def test_without_windows_the_bound_is_just_below_beladys_cost():
    rng = random.Random(1)
    keys = [str(int(500 ** rng.random())) for _ in range(3000)]
    cache, misses = set(), 0
    for now, key in enumerate(keys):
        if key not in cache:
            misses += 1
            if len(cache) == 50:
                future = keys[now:] + sorted(cache)
                cache.remove(max(cache, key=future.index))
            cache.add(key)
    assert 0.985 * misses <= lower_bound([Request(key, now) for now, key in enumerate(keys)], 50) <= misses


def test_a_key_may_be_fetched_early_while_it_is_cheap():
    requests = [Request("a", 0, weight=1), Request("a", 1, weight=100)]
    assert lower_bound(requests, 1) == 1


def test_a_request_may_wait_for_its_key_to_become_cheap():
    requests = [Request("a", 0, within=5, weight=100), Request("a", 3, within=9, weight=1)]
    assert lower_bound(requests, 1) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_extreme_numbers(seed, monkeypatch):
    monkeypatch.setattr(bound, "MOST_ROUNDS", 60)
    rng = random.Random(seed)
    extremes = rng.sample([0, 5e-324, 1e-9, 1, 1e9, 1e30], 3)
    requests = [
        Request(
            rng.choice("abc"),
            time,
            weight=rng.choice(extremes),
            size=rng.choice([1, 2**62]),
            penalty=rng.choice([None, *extremes]),
            delay=rng.choice([None, *extremes]),
        )
        for time in sorted(rng.choices([-1e30, 0, 5e-324, 1e-9, 1, 1.7e9, 1e30], k=6))
    ]
    capacity = rng.choice([Capacity(1), Capacity(2**62 + 1, True)])
    assert 0 <= lower_bound(requests, capacity) <= cheapest(requests, capacity)


def test_time_ends_the_search_with_a_weaker_bound():
    requests, fractions = [Request(str(now % 5), now) for now in range(100)], []
    assert lower_bound(requests, 2, seconds=0) == 5
    assert lower_bound(requests, 2, progress=fractions.append) > 50
    assert fractions == sorted(fractions) and 0.8 < fractions[-1] <= 1


@pytest.mark.parametrize(("rounds", "settled"), [(3, False), (300, True)])
def test_a_search_cut_short_has_settled_only_if_it_had_levelled_off(rounds, settled, monkeypatch):
    rng = random.Random(1)
    requests = [Request(str(int(500 ** rng.random())), now) for now in range(3000)]
    whole = lower_bound(requests, 50)
    monkeypatch.setattr(bound, "monotonic", count().__next__)  # A round takes a second.
    found, said = bound.search_bound(requests, Capacity(50), rounds, lambda _: None)
    assert said == settled == (found >= 0.99 * whole)


def test_unusable_requests():
    assert lower_bound([], 1) == 0
    with pytest.raises(RequestError, match=r"request 1 has time 1\.0, before"):
        lower_bound([Request("a", 2), Request("b", 1)], 1)
    with pytest.raises(TooLargeError, match="'a' has 11 bytes"):
        lower_bound([Request("a", size=11)], "10B")
