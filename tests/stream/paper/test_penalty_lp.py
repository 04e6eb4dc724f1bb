"""The linear program for penalties, against a plain one that keeps its whole history."""

from collections import Counter, defaultdict
from math import expm1
from random import Random

import pytest

from duecache.stream.model import Request
from duecache.stream.paper.penalty_lp import Ledger, PenaltyLP
from duecache.stream.policies import paper

from support.chain import ROUNDINGS, Follower

pytestmark = pytest.mark.uncompiled


class Checks:
    """Works every answer out again, with one variable for each page and step, and bisection."""

    def __init__(self, right, windows):
        super().__init__(right, windows)
        self.outcomes = Counter()
        self.tiles = defaultdict(list)  # (boundary, doubled x of the tile that it closed), by page
        self.in_tile = defaultdict(float)
        self.in_window = []  # (step, page, mass)

    def close_tile(self, page, step):
        self.tiles[page].append((step, 2 * self.value(page)))
        self.in_tile[page] = 0.0
        super().close_tile(page, step)

    def refuses(self, excluded, start, step, penalty):
        solver = self._right.fractional()
        q = [tile.page for tile in solver.live() if solver.value(tile) < 0.5]
        joined = any(at >= start and x >= 1 for page in q for at, x in self.tiles[page])
        lacking = (
            1 - 2 * (solver.limit - solver.mass()) - self.inside(start) - sum(self.in_tile[p] for p in q)
        )
        if len(q) != solver.limit or excluded in q or joined or lacking < 1e-9:
            outcome = "free"
        else:
            outcome = self.raise_plainly(q, start, step, lacking, penalty)
        self.outcomes[outcome] += 1
        refused = super().refuses(excluded, start, step, penalty)
        assert refused == (outcome == "taken")
        if not refused:
            others = [tile.page for tile in solver.live() if tile.page is not excluded]
            assert sum(max(0, 1 - self.mass_in_d(page, start)) for page in others) < solver.limit - 1 + 1e-6
        return refused

    def value(self, page):
        return self._right.fractional().value(page.tile(self._right.number))

    def inside(self, start, page=None):
        return sum(mass for at, owner, mass in self.in_window if at >= start and page in (None, owner))

    def mass_in_d(self, page, start):
        doubled = 2 * self.value(page)
        doubled += sum(x for at, x in self.tiles[page] if at >= start)
        return doubled + self.in_tile[page] + self.inside(start, page)

    def raise_plainly(self, q, start, step, goal, budget):
        lightest = min(q, key=lambda page: page.rank)
        levels = [(self.in_tile[page] + self._delta, 2**page.rank) for page in q]
        levels.append((self.inside(start) + 1, 2**lightest.rank))
        low, high = 0.0, 2.0**lightest.rank
        for _ in range(50):
            time = (low + high) / 2
            gains = [level * expm1(time / weight) for level, weight in levels]
            spent = sum(gain * weight for gain, (_, weight) in zip(gains, levels, strict=True))
            low, high = (low, time) if sum(gains) > goal or spent > budget else (time, high)
        self.in_window.append((step, lightest, gains.pop()))
        for page, gain in zip(q, gains, strict=True):
            self.in_tile[page] += gain
        return "taken" if spent > budget - 1e-9 else "raised"


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_the_program_agrees_with_the_plain_one_and_meets_its_constraint(rounding, monkeypatch):
    """About k keys are always wanted, which makes most steps tight. Some are seldom, so their mass grows."""

    class Checked(Checks, PenaltyLP):
        pass

    monkeypatch.setattr(paper, "PenaltyLP", Checked)
    outcomes = Counter()
    for seed in range(40):
        rng, requests = Random(seed), []
        k = rng.choice([1, 2, 3, 20])
        weights = [rng.choice([4, 8, 64]) for _ in range(k + 1)]
        for n in range(300):
            key = n if n < k else k if rng.random() < 0.005 else int(k * rng.random() ** 4)
            requests.append(Request(str(key), n, within=rng.choice([0, 0, 3]), weight=weights[key]))
            if n > k:
                within, penalty = rng.choice([0, 2, 9, 30]), 3 * rng.random() ** 2
                requests.append(Request(f"once{n}", n, within=within, weight=4, penalty=penalty))
        follower = Follower(k, seed, rounding)
        follower.run(requests)
        outcomes += follower.plan._stars.lp.outcomes
    assert min(outcomes[name] for name in ("free", "raised", "taken")) > 500


def test_a_ledger_keeps_its_answers_when_shortened():
    rng, ledger = Random(3), Ledger()
    masses = {step: rng.random() for step in range(1, 400) if rng.random() < 0.5}
    for step, mass in masses.items():
        ledger.add(step, mass)
    starts = rng.sample(range(1, 400), 12)
    ledger.keep_for(starts)
    assert len(ledger.steps) <= 12
    ledger.add(400, masses.setdefault(400, 0.25))
    for start in [*starts, 400, 401]:
        assert ledger.since(start) == pytest.approx(sum(masses[step] for step in masses if step >= start))
