"""Each stage of the approximation against its definition."""

import random
from itertools import product
from math import inf

import numpy as np
import pytest

from duecache.offline.convert import Event, _reverse_delete, convert
from duecache.offline.cover import keep_tiles, keep_tiles_excluding
from duecache.offline.stars import place_stars
from duecache.offline.timeline import Timeline
from duecache.offline.windows import to_windows
from duecache.stream.model import Capacity, Request

from support.offline import KINDS, cheapest, tiny_trace

TIMES = 6


@pytest.mark.parametrize("exclusions", [False, True])
def test_covers_fit_and_cost_the_least_or_twice_that(exclusions):
    for seed in range(80):
        rng = random.Random(seed)
        spans = [sorted(rng.sample(range(TIMES + 1), 2)) for _ in range(8)]
        first, stop = np.array(spans).T
        cost, limit = np.array(rng.choices([0.0, 1, 1, 2, 7], k=8)), rng.randint(0, 3)
        over = [[tile for tile, (a, b) in enumerate(spans) if a <= time < b] for time in range(TIMES)]
        excluded = [rng.choice([-1, *tiles]) if exclusions else -1 for tiles in over]
        counted = np.array(
            [[t in tiles and t != e for t in range(8)] for tiles, e in zip(over, excluded, strict=True)]
        )
        choices = np.array(list(product([0, 1], repeat=8)))
        least = ((1 - choices) @ cost)[(choices @ counted.T <= limit).all(axis=1)].min()
        if exclusions:
            kept = keep_tiles_excluding(first, stop, cost, limit, np.array(excluded))
        else:
            kept = keep_tiles(first, stop, cost, limit, np.ones(TIMES, bool))
        assert (counted[:, kept].sum(axis=1) <= limit).all(), seed
        assert cost[~kept].sum() <= (2 if exclusions else 1) * least, seed


@pytest.mark.parametrize("penalty", [None, 3])
@pytest.mark.parametrize("delay", [0.01, 2, [[5, 0], [6, 1], [90, 2]], [[1, 1], [2, 1]]])
def test_a_delay_becomes_a_few_windows_whose_penalties_follow_it(delay, penalty):
    waiting = Request("a", 0, weight=8, delay=delay, penalty=penalty)
    others = [Request("a", now, weight=8, penalty=0) for now in range(1, 2000)]
    windows = to_windows(Timeline([waiting, *others], Capacity(1)))
    own = windows.penalty > 0
    assert own.sum() <= 17
    for served in range(2000):
        loss = min(waiting.delay.cost(served), penalty or inf)
        paid = windows.penalty[own & (windows.instant < served)].sum()
        assert paid == inf if loss > 16 else paid - 1e-9 <= loss <= 2 * paid + 8 / 2000


def solved(kind, seed, **size):
    requests, capacity = tiny_trace(kind, seed, **size)
    windows = to_windows(Timeline(requests, capacity))
    return windows, place_stars(windows, capacity.limit, lambda _: None), capacity.limit


def price(windows, stars):
    return windows.weight[stars.page].sum() + windows.penalty[stars.penalised].sum()


@pytest.mark.parametrize("kind", KINDS)
def test_stars_meet_both_families_of_constraints(kind):
    for seed in range(60):
        windows, stars, slots = solved(kind, seed, most=30, keys=5)
        marks = list(zip(stars.page.tolist(), stars.step.tolist(), strict=True))
        live = [(windows.page[end], windows.start[end], end) for end in np.flatnonzero(~stars.penalised)]

        def unhit(spans, marks=marks):
            return {
                page for page, low, high in spans if not any(p == page and low <= t <= high for p, t in marks)
            }

        for now in range(len(windows.page)):
            assert len(unhit((p, start, max(now, end)) for p, start, end in live if start <= now)) <= slots, (
                seed
            )
        for critical, since, now in live:
            ended = ((p, min(start, since), now) for p, start, end in live if end < now and p != critical)
            assert len(unhit(ended)) < slots, seed


@pytest.mark.parametrize("kind", KINDS)
def test_stars_cost_a_few_times_the_optimum(kind):
    for seed in range(40):
        windows, stars, _ = solved(kind, seed)
        assert price(windows, stars) <= 5 * cheapest(*tiny_trace(kind, seed)), seed


@pytest.mark.parametrize("kind", KINDS)
def test_the_plan_fits_serves_every_window_and_is_paid_for_by_the_stars(kind):
    for seed in range(40):
        windows, stars, slots = solved(kind, seed, most=80, keys=7)
        loaded, stays = {}, []
        for step, op, page, _ in convert(windows, stars, slots):
            if op != "evict":
                assert page not in loaded and len(loaded) < slots, seed
                loaded[page] = step
            if op != "load":
                stays.append((page, loaded.pop(page), step))
        stays += [(page, step, inf) for page, step in loaded.items()]
        for end in np.flatnonzero(~stars.penalised):
            page, start = windows.page[end], windows.start[end]
            assert any(p == page and low <= end and start <= high for p, low, high in stays), seed
        assert sum(windows.weight[page] for page, _, _ in stays) <= 3 * price(windows, stars), seed


def test_the_reverse_delete_keeps_the_last_service_that_meets_the_earliest_deadline():
    services = [Event(step, "pass", 0, due) for step, due in [(1, 5), (3, 8), (5, 9), (7, 12), (11, 20)]]
    later = [Event(12, "load", 0), Event(13, "evict", 0), Event(14, "pass", 0, 30)]
    assert _reverse_delete(services + later) == [services[2], *later]
