"""What the chain costs on the streams that hard deadlines are known to be difficult on."""

from math import log
from random import Random

import pytest

from duecache.stream.core.plan import Moves
from duecache.stream.model import Request
from duecache.stream.paper.convert import Conversion
from duecache.stream.paper.stars import Stars

from support.chain import (
    KINDS,
    ROUNDINGS,
    Follower,
    in_order,
    new_page,
    new_window,
    random_instance,
    real_cost,
)


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_loop_one_larger_than_the_cache(rounding):
    """LRU misses all 3,000, and the optimum 129."""
    assert Follower(30, 0, rounding).run([Request(str(n % 31), n) for n in range(3000)]) < 400


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_light_pages_are_served_in_the_middle_of_their_windows(rounding):
    """Serving each at its start or its end costs 65,792, and the optimum 768."""
    requests = [Request("heavy", n, weight=256) for n in range(512)]
    requests += [Request(f"light{n}", n, within=256) for n in range(256)]
    costs = [Follower(1, seed, rounding).run(in_order(requests)) for seed in range(8)]
    assert sum(costs) / len(costs) <= 1.5 * 768


def cold_and_hot(k):
    """200 cold keys with staggered deadlines, and k hot ones before every fifth. The optimum is 200 + k."""
    requests = [Request(f"cold{n}", 0, deadline=n + 1) for n in range(200)]
    return requests + [Request(f"hot{n}", time + 0.5) for time in range(0, 200, 5) for n in range(k)]


@pytest.mark.parametrize("k", [5, 20, 80])
@pytest.mark.uncompiled
def test_one_old_star_does_not_pay_for_flushing_the_cache_again_and_again(k, monkeypatch):
    """The printed conversion pays 200 + 40 k. Evictions for tiles bought add a factor that grows as log k."""
    assert Follower(k).run(cold_and_hot(k)) <= (1 + 0.7 * log(k)) * (200 + k)
    monkeypatch.setattr(Stars, "_buy_right", Stars._buy)
    assert Follower(k).run(cold_and_hot(k)) == 200 + k + 39


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.uncompiled
def test_the_conversion_alone_always_finds_pages_to_pay(kind, monkeypatch):
    """With no evictions for tiles bought the cache stays full, and nearly every miss is a batch."""
    monkeypatch.setattr(Stars, "_buy_right", Stars._buy)
    for seed in range(300):
        requests, k = random_instance(Random(seed), kind, length=60, keys=12)
        Follower(k + seed % 4, seed).run(requests)


def test_heavy_keys_that_fall_out_of_use_make_way_for_light_ones():
    requests = [Request(f"heavy{n}", n, weight=16) for n in range(20)]
    requests += [Request(f"light{n % 15}", 20 + n) for n in range(6000)]
    assert real_cost(requests, 20) < 3 * (20 * 16 + 15)


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**-30, 2.0**90])
def test_the_unit_of_weight_does_not_matter(scale):
    rng = Random(2)
    drawn = [(rng.randrange(40), rng.choice([0, 9, 50])) for _ in range(2000)]

    def cost(unit):
        weights = [unit * 4 ** (key % 3) for key in range(40)]
        return real_cost(
            [Request(str(k), n, within=w, weight=weights[k]) for n, (k, w) in enumerate(drawn)], 9
        )

    assert cost(scale) == scale * cost(1)


def test_keys_of_no_weight_do_not_push_out_the_others():
    requests = [Request(f"free{n}", n, weight=0) if n % 2 else Request(f"k{n % 8}", n) for n in range(2000)]
    assert Follower(5).run(requests) == 4


def test_a_key_that_becomes_heavy_is_treated_as_heavy():
    requests = [Request("key", 0)]
    for n in range(1, 500):
        requests += [Request("key", n, weight=10_000), Request(f"other{n}", n + 0.5)]
    assert real_cost(requests, 3) < 11_000


def batch(cached, waiting):
    """The moves for a miss of the first waiting page. Pages are (key, weight, star, flagged, deadline)."""
    moves = Moves()
    conversion = Conversion(len(cached), moves, listed := [])
    pages = {}
    for order, (key, weight, star, flagged, deadline) in enumerate(cached + waiting):
        page = pages[key] = new_page(key, weight)
        page.star, page.flagged, page.ended = star, flagged, 2
        if deadline is None:
            conversion.miss(page, 2, 2, 0.0)
        else:
            page.first = new_window(page, deadline, -order, 5)
        listed.append(page)
        conversion.shelves.added(page)
    moves.clear()
    conversion.miss(pages[waiting[0][0]], 5, 9, 0.0)
    made = moves.made[: moves.count]
    return " ".join("+-"[move.op == "evict"] + move.record.key for move in made)


@pytest.mark.uncompiled
def test_a_much_heavier_page_just_takes_the_place():
    assert batch([("a", 1, 3, True, None)], [("x", 4, 0, False, 9), ("y", 1, 0, False, 10)]) == "-a +x"


@pytest.mark.uncompiled
def test_unhit_pages_are_paid_for_by_weight_up_to_the_payer_and_not_twice_that():
    """The page of weight 1 cannot pay for two of weight 2."""
    cached = [("a", 1, 3, True, None), ("b", 2, 3, True, None), ("c", 2, 3, True, None)]
    assert batch(cached, [("x", 2, 0, False, 9), ("y", 2, 0, False, 10)]) == "-a -b +x -x +y -y"


@pytest.mark.uncompiled
def test_a_batch_serves_the_hit_pages_and_the_earliest_promised_ones():
    cached = [("a", 1, 0, False, None), ("b", 2, 3, True, None), ("c", 8, 3, True, None)]
    hit = [("x", 1, 9, False, 9), ("y", 64, 6, True, 50)]
    promised = [("p", 4, 0, True, 13), ("q", 8, 0, True, 10), ("r", 1, 0, True, 11), ("s", 4, 0, True, 12)]
    assert batch(cached, hit + promised) == "-a +x -x +y -y -b +r -r +s -s"
