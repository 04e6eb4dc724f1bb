"""`guarded` on the streams that are worst for `fast`, and at its switches."""

from random import Random

import pytest

from duecache.stream import Controller, Request
from duecache.stream.core.plan import Plan
from duecache.stream.model import Capacity, Delay
from duecache.stream.policies import bank, make_policy
from duecache.stream.policies.bank import ALLOWANCE
from duecache.stream.policies.fast import Fast
from duecache.stream.policies.guarded import Guarded
from duecache.stream.policies.paper_bytes import paper_policy

from support.chain import KINDS, random_instance
from support.schedule import check_schedule
from support.traffic import Adversary, plain, replay, web, zipf

CACHES = {
    "equal": (40, {}),
    "weights": (40, {"weights": (1, 2, 3)}),
    "bytes": ("400B", {"sizes": (4, 9, 10, 16), "weights": (1, 2)}),
}


def run_guarded(requests, capacity, rounding="quota"):
    """The checked cost, and the policy's report."""
    plan = make_policy("guarded", Capacity.parse(capacity), rounding=rounding)
    return check_schedule(requests, Controller(capacity, policy=plan).run(requests), capacity), plan.report()


@pytest.mark.parametrize("rounding", ["quota", "balanced"])
@pytest.mark.parametrize("cache", CACHES)
def test_it_stays_near_paper_when_every_request_is_for_what_fast_lacks(cache, rounding):
    capacity, mix = CACHES[cache]
    requests = Adversary(capacity, 1, **mix).hostile(4000).requests
    cost, report = run_guarded(requests, capacity, rounding)
    paper = check_schedule(
        requests, Controller(capacity, policy="paper", rounding=rounding).run(requests), capacity
    )
    assert replay(requests, capacity, "fast") >= 4000 > 3 * paper
    assert report["following_paper"]
    assert cost <= 1.5 * paper + ALLOWANCE


@pytest.mark.parametrize("cache", CACHES)
def test_it_goes_back_and_forth_with_the_traffic_and_misses_no_deadline(cache):
    capacity, mix = CACHES[cache]
    adversary = Adversary(capacity, 2, **mix)
    requests = adversary.hostile(300).friendly(1500).hostile(6000).friendly(500).requests
    cost, report = run_guarded(requests, capacity)
    assert report["switches"] >= 3
    assert cost <= 2 * min(report["paper_cost"], report["fast_cost"]) + ALLOWANCE


@pytest.mark.parametrize("capacity", [100, "800B"])
def test_on_ordinary_traffic_it_does_exactly_what_fast_does(capacity):
    requests = web(1)
    ours, fasts = (list(Controller(capacity, policy=name).run(requests)) for name in ("guarded", "fast"))
    assert ours == fasts


def test_loading_early_to_save_delay_is_not_held_against_fast():
    requests = [r._replace(deadline=float("inf"), delay=Delay(0.002)) for r in web(2, count=2000)]
    cost, report = run_guarded(requests, 100)
    assert report["switches"] == 0
    assert cost < replay(requests, 100, "paper")


def beside_paper(first, capacity, seed=0):
    return Guarded(first, paper_policy(capacity, seed, "quota", first.table))


@pytest.mark.parametrize("kind", ["hard", "penalty"])
def test_the_bound_holds_with_no_allowance(kind, monkeypatch):
    monkeypatch.setattr(bank, "ALLOWANCE", 0)
    switches = 0
    for seed in range(150):
        requests, k = random_instance(Random(seed), kind, length=80)
        plan = beside_paper(make_policy("lru-wait", Capacity(k)), Capacity(k), seed)
        cost = check_schedule(requests, Controller(k, policy=plan).run(requests), k)
        while plan.windows():
            plan.step()
        report = plan.report()
        switches += report["switches"]
        assert cost <= 3 * min(report["paper_cost"], report["fast_cost"]) * (1 + 1e-9), seed
    assert switches > 10


def costs_by_phase(phases, k):
    """What the guard pays in each phase, when it has `lru-wait`, which a loop defeats, in place of `fast`."""
    controller = Controller(k, policy=beside_paper(make_policy("lru-wait", Capacity(k)), Capacity(k)))
    costs, time = [], 0
    for phase in phases:
        commands = []
        for request in phase:
            time += 1
            commands += controller.submit(request._replace(time=time, deadline=time))
        commands += controller.advance(time)
        costs.append(sum(command.request.weight for command in commands if command.op == "load"))
    return costs


LOOP = plain(f"loop{n % 21}" for n in range(12_000))
PASTS = {
    "a long calm": plain(zipf(Random(1), 30_000, 400)),
    "a giant penalty": [Request("giant", weight=2e6, penalty=1e6)],
    "the greatest penalty": [Request("giant", weight=1e30, penalty=1e29)],
    "dearer times": plain(zipf(Random(1), 3000, 400), weight=4),
}


@pytest.mark.parametrize("past", PASTS)
def test_what_came_before_buys_no_licence_to_waste(past):
    [fresh] = costs_by_phase([LOOP], 20)
    assert costs_by_phase([PASTS[past], LOOP], 20)[1] < 1.3 * fresh < 0.25 * len(LOOP)


@pytest.mark.parametrize("penalty", [None, 100])
def test_paying_first_among_many_equal_deadlines_is_not_mistaken_for_paying_less(penalty):
    requests = [Request("light", 0), *(Request(f"k{n}", 1, weight=300, penalty=penalty) for n in range(200))]
    assert run_guarded(requests, 300)[1]["switches"] == 0


def test_it_leaves_paper_again_soon_after_a_long_attack():
    attack = Adversary(40, 1).hostile(6000).requests
    calm = [r._replace(time=6500 + r.time, deadline=float("inf"), delay=Delay(1)) for r in web(1, 3000)]
    attacked, report = run_guarded(attack, 40)
    assert report["following_paper"]
    cost, report = run_guarded(attack + [r._replace(id=None) for r in calm], 40)
    assert not report["following_paper"]
    assert cost - attacked < 1.15 * replay(calm, 40, "guarded")


class Fickle(Plan):
    """A plan that reports a cost at random, so that a switch can fall on any step."""

    def __init__(self, plan, rng):
        super().__init__(plan.table)
        self.moves, self._plan, self._rng = plan.moves, plan, rng

    def take(self, record, request):
        hit = self._plan.take(record, request)
        self.due = self._plan.due
        return hit

    def step(self):
        self._plan.step()
        self.due, self.cost = self._plan.due, self._rng.choice([0, 0, 1e40])

    def windows(self):
        return self._plan.windows()

    def held(self):
        return self._plan.held()

    def shed(self):
        return self._plan.shed()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("in_bytes", [False, True])
def test_a_switch_at_any_step_keeps_every_deadline_and_the_capacity(in_bytes, kind):
    switches = 0
    for seed in range(80):
        rng = Random(seed)
        requests, k = random_instance(rng, kind, length=90, keys=10)
        capacity = Capacity(5 * k, True) if in_bytes else Capacity(k)
        requests = [r._replace(size=1 + (int(r.key[1:]) + int(r.time) // 9) % 5) for r in requests]
        fast = Fast(capacity)
        plan = Guarded(Fickle(fast, rng), Fickle(paper_policy(capacity, seed, "quota", fast.table), rng))
        check_schedule(requests, Controller(capacity, policy=plan).run(requests), capacity)
        switches += plan.report()["switches"]
    assert switches > 100
