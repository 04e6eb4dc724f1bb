from itertools import combinations

import pytest

from duecache.offline import approximate_schedule, lower_bound, optimal_schedule
from duecache.stream.engine.controller import Controller
from duecache.stream.model import Capacity, DuecacheError, Request, UsageError
from duecache.stream.policies import POLICIES

from support.offline import KINDS, cheapest, tiny_trace
from support.schedule import check_schedule


def cost(method, requests, capacity):
    schedule = method(requests, capacity)
    assert check_schedule(requests, schedule.commands, capacity) == pytest.approx(schedule.summary.total_cost)
    assert schedule.summary.served + schedule.summary.dropped == schedule.summary.requests == len(requests)
    return schedule.summary.total_cost


def in_order(requests):
    return sorted(requests, key=lambda request: request.time)


@pytest.mark.parametrize("kind", [*KINDS, "wild"])
def test_exact_is_the_optimum_and_nothing_costs_less(kind):
    for seed in range(60):
        requests, capacity = tiny_trace(kind, seed)
        best = cost(optimal_schedule, requests, capacity)
        assert best == pytest.approx(cheapest(requests, capacity)), seed
        for policy in POLICIES:
            controller = Controller(capacity, policy=policy)
            list(controller.run(requests))
            assert controller.summary.total_cost >= best - 1e-9, (seed, policy)
        if kind != "wild":
            assert best - 1e-9 <= cost(approximate_schedule, requests, capacity) <= 3 * best, seed


@pytest.mark.parametrize("kind", [*KINDS, "wild"])
def test_approx_answers_everything_on_longer_traces(kind):
    for seed in range(25):
        requests, capacity = tiny_trace(kind, seed, most=150, keys=9)
        cost(approximate_schedule, requests, capacity.limit)


def vertex_cover_trace(edges, spacing):
    """One key wanted at every moment, and for each edge a key whose three windows meet at its vertices."""
    last = (max(map(max, edges)) + 1) * spacing
    requests = [Request("star", now) for now in range(last + 1)]
    for u, v in edges:
        windows = [(0, u * spacing), (u * spacing, v * spacing), (v * spacing, last)]
        requests += [Request(f"{u}-{v}", start, deadline=end) for start, end in windows]
    return in_order(requests)


@pytest.mark.parametrize(
    ("edges", "cover"),
    [
        ([(1, 2), (2, 3)], 1),
        ([(1, 2), (2, 3), (1, 3)], 2),
        ([(1, 2), (2, 3), (3, 4), (4, 5), (1, 5)], 3),
        (list(combinations(range(1, 5), 2)), 3),
        ([(1, 4), (2, 4), (3, 4), (4, 5), (1, 2)], 2),
    ],
)
def test_the_optimum_finds_a_least_vertex_cover(edges, cover):
    requests = vertex_cover_trace(edges, spacing=2)
    best = 2 * len(edges) + cover + 1
    assert lower_bound(requests, 1) <= cost(optimal_schedule, requests, 1) == best
    assert best <= cost(approximate_schedule, requests, 1) <= 2 * best


def test_vertices_at_neighbouring_times_would_share_one_reload():
    triangle = [(1, 2), (2, 3), (1, 3)]
    assert cost(optimal_schedule, vertex_cover_trace(triangle, spacing=1), 1) < 2 * 3 + 2 + 1


def test_light_keys_are_served_together_in_the_middle_of_their_windows():
    """The paper's first example. Serving at arrivals or deadlines reloads the heavy key again and again."""
    lights, heavy = 12, 100
    requests = [Request("heavy", now, weight=heavy) for now in range(2 * lights + 3)]
    requests = in_order(requests + [Request(f"light{n}", n + 1, within=lights) for n in range(lights)])
    assert cost(optimal_schedule, requests, 1) == 2 * heavy + lights
    assert cost(approximate_schedule, requests, 1) <= 3 * heavy + lights


@pytest.mark.parametrize("slots", [2, 4])
def test_a_light_key_keeps_forcing_out_a_heavy_one(slots):
    """The paper's second example: the optimum grows with the heavy weight, and the bound does not."""
    rounds = 24
    weights = {"light": 1} | {f"heavy{n}": slots for n in range(slots)}
    requests = [Request(key, now, within=1, weight=w) for now in range(rounds) for key, w in weights.items()]
    best, first_loads = cost(optimal_schedule, requests, slots), slots * slots
    assert best >= first_loads + slots * (rounds // 4 - 1)  # a heavy load in every four windows
    assert lower_bound(requests, slots) == first_loads + rounds // 2
    assert cost(approximate_schedule, requests, slots) <= 2 * best


def test_approx_pays_a_small_penalty_rather_than_reload_a_heavy_key():
    requests = [Request(f"once{n}", 0) for n in range(8)]
    for now in range(1, 101, 2):
        requests += [Request("heavy", now, weight=1000), Request("light", now + 1, penalty=2)]
    assert cost(approximate_schedule, requests, 1) <= 8 + 1000 + 50 * 2


def test_approx_does_not_let_a_lone_request_wait():
    requests = [Request(str(now), now, weight=10, delay=1) for now in range(30)]
    assert cost(approximate_schedule, requests, 2) == 300


def test_approx_gathers_cheap_delays_rather_than_reload_a_heavy_key():
    requests = []
    for now in range(0, 200, 2):
        requests += [Request("heavy", now, weight=1000), Request(f"light{now}", now + 1, delay=0.01)]
    assert cost(approximate_schedule, requests, 1) < 4000


def test_approx_takes_bytes_only_if_all_sizes_are_equal():
    requests = [Request(key, now, size=10) for now, key in enumerate("abcabc")]
    assert cost(approximate_schedule, requests, "29B") == cost(approximate_schedule, requests, 2) == 4
    with pytest.raises(UsageError, match="keys of one size"):
        approximate_schedule([*requests, Request("d", 9, size=11)], "29B")


def test_exact_counts_every_byte():
    requests = [Request(key, now, size=10**12 + (key == "a")) for now, key in enumerate("ababab")]
    assert cost(optimal_schedule, requests, Capacity(2 * 10**12 + 1, True)) == 2
    assert cost(optimal_schedule, requests, Capacity(2 * 10**12, True)) == 6


@pytest.mark.parametrize("method", [approximate_schedule, optimal_schedule])
def test_no_requests_and_repeated_ones(method):
    assert method([], 1).commands == []
    summary = method([Request("a", weight=9, penalty=1)] * 2, 1).summary
    assert (summary.dropped, summary.total_cost) == (2, 2)


def test_exact_refuses_what_is_too_large_and_gives_up_in_time():
    with pytest.raises(UsageError, match="at most 500 requests"):
        optimal_schedule([Request("a")] * 501, 1)
    with pytest.raises(UsageError, match="not 200 times 200"):
        optimal_schedule([Request(str(now), now) for now in range(200)], 1)
    with pytest.raises(DuecacheError, match="proved the cheapest in 0 s"):
        optimal_schedule(*tiny_trace("delay", 1, most=100, keys=8), seconds=0)
