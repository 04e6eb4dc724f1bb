"""The stars meet the paper's constraints R1 and D1, checked from their definitions."""

from collections import defaultdict
from itertools import combinations
from math import inf
from random import Random
from typing import NamedTuple

import pytest

from duecache.stream.paper.nets import Nets
from duecache.stream.paper.penalty_lp import PenaltyLP
from duecache.stream.policies import paper

from support.chain import KINDS, ROUNDINGS, Follower, instance, new_page, random_instance

pytestmark = pytest.mark.uncompiled


class Ended(NamedTuple):
    key: str
    start: int
    end: int
    penalised: bool


class Recorder(Follower):
    """Keeps the history that the chain does not: every star and every window."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.stars, self.windows = defaultdict(set), []

    def arrive(self, request):
        super().arrive(request)
        if (lp := self.plan._stars.lp) is not None:
            lp.refuses = self.refuses

    def refuses(self, *arguments):
        self.refused = PenaltyLP.refuses(self.plan._stars.lp, *arguments)
        return self.refused

    def step(self):
        plan = self.plan
        window = min(plan._open.events())
        start, page, claim = window.start, window.page, window.claim
        self.refused = False
        super().step()
        step = plan._stars.step
        for other in plan._pages:
            if other.star == step:
                self.stars[other.record.key].add(step)
        penalised = self.refused or (page.flagged and page.star < start)
        assert not penalised or claim.penalty < inf
        self.windows.append(Ended(page.record.key, start, step, penalised))

    def is_hit(self, window, start, end):
        return window.penalised or any(start <= star <= end for star in self.stars[window.key])

    def check(self):
        k = self.capacity.limit
        for now, ending in enumerate(self.windows, 1):
            right = [
                window
                for window in self.windows
                if window.start <= now and not self.is_hit(window, window.start, max(now, window.end))
            ]
            assert not list(combinations({window.key for window in right}, k + 1)), f"R1 fails at {now}"
            double = [
                window
                for window in self.windows[: now - 1]
                if window.key != ending.key and not self.is_hit(window, min(window.start, ending.start), now)
            ]
            if not ending.penalised:
                assert not list(combinations({window.key for window in double}, k)), f"D1 fails at {now}"


def record(requests, k, seed=0, rounding="quota"):
    recorder = Recorder(k, seed, rounding)
    recorder.run(requests)
    return recorder


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_stars_meet_both_constraints(kind, rounding):
    nets_used = 0
    for seed in range(150 if kind == "mixed" else 400):
        requests, k = random_instance(Random(seed), kind, length=12 if kind == "mixed" else 30)
        recorder = record(requests, k, seed, rounding)
        recorder.check()
        nets_used += recorder.plan._stars.nets.first.cost > 0
    assert nets_used > 30


SECOND_NET = "the first net alone is not enough"
SMALL_CASES = {
    "a promised star need not hit every open window": instance("a[1,1] b[1,2] a[1,3]"),
    SECOND_NET: instance("a[1,1] a[2,2] b[2,3]"),
    "the lightest page still counts as cached": instance("a[1,1] b[2,2]"),
    "a promised star counts as a hit": instance("a[1,1] b[2,2] c[1,3] d[2,4]", a=5, b=9, c=9, d=5),
    "D moves backwards when windows nest": instance("p[1,1] q[2,5] p[3,3] r[4,4]"),
    "a net's star must flag its page": instance("b[1,1] a[2,2] b[3,3]:5 a[4,4]:20", a=4, b=64),
    "penalised requests do not count as ended": instance("b[1,1]:1 c[2,2]:1 b[3,3]:1 a[3,4]"),
    # The chain steps around some of the above. On these it fails if the repair is undone.
    "the lightest page may have to pay": instance("c[1,1] a[2,2] c[3,4]:1 b[4,4] b[5,5]:1", a=4, c=4),
    "a net's star leaves a request in its tile": instance("b[1,1] c[2,2]:5 b[3,3]:1 a[4,4]:20", b=4, c=4),
    "a penalised request ends for a cached page": instance("a[1,1]:5 c[2,5] b[3,3]:1 c[4,5]:20 a[5,5]:1"),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("name", SMALL_CASES)
def test_cases_that_break_the_printed_algorithm(name, rounding):
    for seed in range(40):
        record(SMALL_CASES[name], 1, seed, rounding).check()


def test_the_check_fails_without_the_nets(monkeypatch):
    monkeypatch.setattr(Nets, "enforce", lambda self, page, start: [])
    with pytest.raises((AssertionError, RuntimeError), match=r"D1|double extension"):
        record(instance("a[1,1] a[2,2] b[3,3]", a=1000), 1).check()


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_the_nets_meet_d1_when_they_are_given_every_step(rounding):
    second_net_used = 0
    for seed in range(300):
        requests, k = random_instance(Random(seed), "hard") if seed else (SMALL_CASES[SECOND_NET], 1)
        windows = record(requests, k).windows
        pages = {request.key: new_page(request.key, request.weight) for request in requests}
        boundaries, stars = defaultdict(list), {}
        nets = Nets(k, seed, paper._ROUNDINGS[rounding], list(pages.values()))
        for key, start, step, _ in windows:
            if start > max(boundaries[key], default=0):
                boundaries[key].append(step)
                nets.note_boundary(pages[key], step)
            for bought in nets.enforce(pages[key], start):
                stars[bought.record.key] = step
            unhit = [
                other
                for other, steps in boundaries.items()
                if other != key and any(stars.get(other, 0) < boundary <= start for boundary in steps)
            ]
            assert len(unhit) < k
        assert seed or nets.second.cost > 0
        second_net_used += nets.second.cost > 0
    assert second_net_used > 30


def test_one_request_closes_one_tile():
    recorder = record(instance("a[1,1] b[2,2] b[3,3] b[4,4]"), 2)
    assert recorder.stars == {"a": {1}, "b": {2}}


def test_windows_that_overlap_close_one_tile_and_cost_one_load():
    """Resetting the excluded page at each of its deadlines would pay for every request."""
    requests = instance(" ".join(f"{key}[1,{10 + 2 * n + (key == 'b')}]" for n in range(50) for key in "ab"))
    recorder = record(requests, 1)
    assert recorder.cost == 2
    assert sum(map(len, recorder.stars.values())) <= 6


def test_equal_deadlines_end_later_start_first():
    recorder = record(instance("a[1,5] x[2,2] b[3,5]"), 2)
    assert [window[:3] for window in recorder.windows] == [("x", 1, 1), ("b", 2, 2), ("a", 1, 3)]


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_forgetting_pages_changes_no_star(rounding, monkeypatch):
    for seed in range(20):
        requests, k = random_instance(Random(seed), "hard", length=300, keys=60)
        monkeypatch.setattr(paper, "_SWEEP_MARGIN", 10**9)
        remembering = record(requests, k, seed, rounding)
        monkeypatch.setattr(paper, "_SWEEP_MARGIN", 0)
        forgetting = record(requests, k, seed, rounding)
        assert forgetting.stars == remembering.stars
        assert len(forgetting.plan._pages) < 45 or len(remembering.plan._pages) < 45


def test_forgetting_pages_under_penalties_keeps_both_constraints(monkeypatch):
    monkeypatch.setattr(paper, "_SWEEP_MARGIN", 0)
    for seed in range(150):
        requests, k = random_instance(Random(seed), "penalty", length=50, keys=25)
        record(requests, k, seed).check()
