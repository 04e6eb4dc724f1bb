"""Penalties and delay: the streams that break the printed algorithm, and the ladder of a delay."""

from itertools import accumulate
from math import inf

import pytest

from duecache.stream.model import Request
from duecache.stream.paper.delay import Ladder
from duecache.stream.policies import paper

from support.chain import DELAYS, ROUNDINGS, Follower, footprint, in_order, run


def ladder(request, delay, first, stop):
    """The (deadline, penalty) of each window."""
    climber, rungs = Ladder(request, delay, first, stop), []
    while not climber.finished:
        penalty = climber.climb()
        rungs.append((climber.deadline, penalty))
    return rungs


def mean_cost(requests, k, rounding):
    return sum(Follower(k, seed, rounding).run(in_order(requests)) for seed in range(12)) / 12


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("light_keys", [1, 9])
@pytest.mark.parametrize("k", [1, 4])
def test_a_cheap_request_does_not_push_out_a_heavy_key(k, light_keys, rounding):
    """Paying the penalties costs 100. The printed program, and its rounding, reload a heavy key 50 times."""
    requests = [Request(f"heavy{key}", n, weight=1000) for n in range(50) for key in range(k)]
    requests += [Request(f"light{n % light_keys}", n + 0.5, penalty=2) for n in range(50)]
    assert mean_cost(requests, k, rounding) <= 1000 * k + 100 + 200


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_penalty_above_the_price_of_room_is_not_paid(rounding):
    requests = [Request("heavy", n, weight=16) for n in range(50)]
    requests += [Request("light", n + 0.5, penalty=100) for n in range(50)]
    assert not [command for command in run(in_order(requests), 1, 0, rounding) if command.op == "drop"]


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_small_penalties_add_up_to_a_load(rounding):
    requests = [Request("old", 0, weight=8)] + [Request("new", n, weight=8, penalty=1) for n in range(1, 500)]
    assert 16 < mean_cost(requests, 1, rounding) <= 40


def heavy_and_light(size):
    """One key of weight `size` that is always wanted, and as many of weight 1 with long windows."""
    requests = [Request("heavy", n, weight=size) for n in range(3 * size)]
    return requests + [Request(f"light{n}", 0.5, deadline=size + n + 0.5) for n in range(size)]


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_decoys_do_not_use_up_a_batch(rounding):
    """Heavy keys with tiny penalties are due just before each light one. The optimum is at most 193."""
    decoys = [
        Request(f"decoy{n}.{m}", 0.5, deadline=64 + n + 0.4, weight=128, penalty=1 / 128)
        for n in range(64)
        for m in range(2)
    ]
    assert mean_cost(heavy_and_light(64) + decoys, 1, rounding) <= 2.5 * 193


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_request_that_a_batch_passed_over_is_not_revived(rounding):
    """Each cheap request is doubtful at the batch, and then hit by a star. The optimum is at most 256."""
    requests = [Request("heavy", n, weight=64) for n in range(200)] + [Request("first", 0.5, deadline=2.5)]
    for n in range(64):
        requests.append(Request(f"cheap{n}", 0.5, deadline=10 + 2 * n + 0.6, penalty=0.5))
        requests.append(Request(f"cheap{n}", 10 + 2 * n + 0.5, penalty=1.1))
    assert mean_cost(requests, 1, rounding) <= 2.5 * 256


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rejected_request_does_not_wipe_out_a_heavy_key_s_mass(rounding):
    """Each light key is worth far less than a reload, but a reload would serve many."""
    requests = [Request("heavy", n, weight=64) for n in range(300)]
    requests += [Request("cheap", n + 0.3, penalty=0.001, weight=0.0001) for n in range(300)]
    requests += [Request(f"light{n}", n + 0.5, within=100, penalty=30) for n in range(200)]
    assert mean_cost(requests, 1, rounding) <= 2.5 * (64 + 200 + 2 * 64)


@pytest.mark.uncompiled
def test_hard_deadlines_never_reach_the_machinery_for_penalties(monkeypatch):
    monkeypatch.setattr(paper, "Backlog", None)
    monkeypatch.setattr(paper, "PenaltyLP", None)
    assert Follower(1).run(in_order(heavy_and_light(16))) > 0


@pytest.mark.parametrize("delay", [*DELAYS[1:], 1e30, [[1e-9, 50], [1, 50]]])
def test_the_ladder_brackets_the_true_delay(delay):
    request = Request("a", 7.25, delay=delay)
    rungs = ladder(request, request.delay, 1 / 8, 40)
    deadlines = [deadline for deadline, _ in rungs]
    assert deadlines == sorted(set(deadlines)) and deadlines[0] >= 7.25 and len(rungs) <= 10
    assert rungs[-1][1] == inf and request.delay.cost(deadlines[-1] - 7.25) <= 40 + 1e-9
    paid = accumulate(penalty for _, penalty in rungs[:-1])
    for charge, missed, following in zip(paid, deadlines, deadlines[1:], strict=False):
        assert charge <= request.delay.cost(missed - 7.25 + 2e-6)
        assert request.delay.cost(following - 7.25) <= 2 * charge + 1e-9


def test_the_ladder_ends_at_the_deadline_or_the_penalty():
    def rungs(**fields):
        request = Request("a", 0, delay=1, **fields)
        return ladder(request, request.delay, 1, 100)

    assert rungs(within=5) == [(1, 1), (2, 1), (4, 2), (5, inf)]
    assert rungs(penalty=3) == [(1, 1), (2, 1), (3, 1)]
    assert rungs(penalty=30, within=1.5) == [(1, 1), (1.5, 29)]


@pytest.mark.parametrize("weight", [0.25, 1, 16])
def test_a_lone_waiter_is_served_once_its_delay_is_worth_the_load(weight):
    assert Follower(2).run([Request("a", 0, weight=weight, delay=1)]) == pytest.approx(2 * weight, rel=0.01)


def test_a_crowd_of_waiters_is_served_once_their_delay_is_worth_the_load():
    requests = [Request("a", 0, weight=8, delay=1) for _ in range(500)] + [Request("b", 1000, weight=0)]
    assert Follower(2).run(requests) < 5 * 8


def test_free_waiting_lasts_until_the_end():
    commands = run([Request("a", 0, delay=0), Request("b", 5), Request("b", 9)], 2)
    assert [(command.time, command.op) for command in commands if command.key == "a"] == [
        (9, "load"),
        (9, "serve"),
    ]


def test_one_very_heavy_key_does_not_keep_the_ladders_of_served_requests_open():
    def memory(weight):
        follower = Follower(20)
        follower.arrive(Request("giant", 0, weight=weight))
        for n in range(3000):
            follower.arrive(Request(str(n * n % 97), n / 100, delay=1))
        return footprint(follower.plan)

    assert memory(1e9) < 1.3 * memory(1)


def test_a_request_climbs_its_ladder_for_as_long_as_that_spares_a_heavy_key():
    requests = [Request("heavy", n, weight=1000) for n in range(300)] + [Request("light", 0.5, delay=1)]
    assert Follower(1).run(in_order(requests)) < 1000 + 1000 + 300
    served = next(c.time for c in run(in_order(requests), 1) if c.key == "light")
    assert served > 8
