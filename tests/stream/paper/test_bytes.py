"""The plan for a capacity in bytes."""

from random import Random

import pytest

from duecache.stream.model import Request

from support.chain import KINDS, ROUNDINGS, Follower, in_order, random_instance, real_cost
from support.optimum import optimum


@pytest.mark.parametrize("kind", KINDS)
def test_mixed_sizes_stay_within_the_bytes(kind):
    for seed in range(100):
        rng, rounding = Random(seed), ROUNDINGS[seed % 2]
        requests, _ = random_instance(rng, kind, length=12, keys=5)
        sizes = {request.key: rng.choice([1, 3, 10, 20]) for request in requests}
        requests = [request._replace(size=sizes[request.key]) for request in requests]
        cost = real_cost(requests, "20B", seed, rounding)
        assert optimum(requests, "20B") * (1 - 1e-9) <= cost
        assert cost <= Follower("20B", seed, rounding).run(requests) * (1 + 1e-9)


@pytest.mark.parametrize("sizes", [[100], [10, 100, 1000], [1] * 9 + [5000], [1000] * 9 + [1]])
@pytest.mark.parametrize("hot_key", [False, True])
def test_a_loop_that_just_does_not_fit(sizes, hot_key):
    """LRU misses all 6,000. A tiny key that is wanted all the time must not distort k."""
    sizes = [sizes[n % len(sizes)] for n in range(60)]
    requests = [Request(str(n % 60), n, size=sizes[n % 60]) for n in range(6000)]
    if hot_key:
        requests += [Request("hot", n + 0.5) for n in range(6000)]
    assert Follower(f"{sum(sizes) - 1}B").run(in_order(requests)) < 600


def test_large_keys_that_cannot_share_the_cache_are_loaded_for_many_requests_at_once():
    requests = [Request(f"small{n}", n) for n in range(200)]
    requests += [Request(f"large{n % 2}", 200 + n, within=100, size=600) for n in range(2000)]
    assert Follower("1000B").run(requests) < 200 + 60


def test_light_keys_with_long_windows_do_not_push_out_heavy_ones_each_time():
    requests = [Request(f"heavy{key}", n, weight=1000, size=10) for n in range(1000) for key in range(4)]
    requests += [Request(f"light{n}", n + 0.5, within=200, size=10) for n in range(1000)]
    assert Follower("40B").run(in_order(requests)) < 25_000


@pytest.mark.parametrize("kind", KINDS)
def test_k_follows_the_sizes_and_no_request_is_lost_at_a_restart(kind):
    rng, follower, ks, reported = Random(1), Follower("4000B"), [], 0
    for n in range(9000):
        fields = {"penalty": 3} if kind != "hard" and n % 2 else {"delay": 0.02} if kind == "mixed" else {}
        size = 400 if 1000 <= n < 1500 else 10
        follower.arrive(Request(f"{size}/{rng.randrange(3000)}", n, within=n % 60, size=size, **fields))
        if follower.plan._k not in ks[-1:]:
            ks.append(follower.plan._k)
        assert reported <= (reported := follower.plan.report()["rounded_cost"])
    follower.finish()
    assert ks[0] == 400 and min(ks) <= 50 and ks[-1] >= 150 and len(ks) < 12


def test_measured_sizes_correct_k():
    follower = Follower("1MB")
    for n in range(300):
        follower.arrive(Request(str(n), n))
        follower.step()
        follower.resize(str(n), 50_000)
    assert 10 <= follower.plan._k <= 40 and len(follower.held) == 20


@pytest.mark.parametrize(
    ("pages", "sizes"),
    [(100, [2000] * 60), (400, [8000] * 40), (100, [10_000] * 20), (100, range(3000, 6000, 50))],
)
def test_large_keys_that_wait_do_not_each_flush_the_small_ones(pages, sizes):
    requests = [Request(f"file{n}", deadline=n + 1.95, size=size) for n, size in enumerate(sizes)]
    for second in range(1, len(sizes) + 2):
        requests += [Request(f"page{n}", second + 0.9 * n / pages, size=100) for n in range(pages)]
    assert real_cost(requests, f"{100 * pages}B") < 3 * (pages + len(sizes))
