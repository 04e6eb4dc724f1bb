"""The fast fractional solver against a plain one, and both roundings' invariants."""

from collections import Counter
from math import exp, log
from random import Random

import pytest

from duecache.stream.paper.balanced import Balanced
from duecache.stream.paper.fractional import OVERSHOOT, Fractional
from duecache.stream.paper.page import LOWEST_RANK, RIGHT, rank_of
from duecache.stream.paper.quota import Quota

from support.chain import new_page


def new_tile(key, weight):
    page = new_page(key, weight)
    page.opened_rank = page.rank
    return page


class Plain:
    """One variable a page, and bisection."""

    def __init__(self, limit, k, overshoot):
        self.limit, self.delta, self.overshoot = limit, 1 / (k + 1), overshoot
        self.x, self.cost = {}, 0.0

    def enforce(self, excluded):
        live = {page: x + self.delta for page, x in self.x.items() if page is not excluded and x < 1}
        if sum(1 + self.delta - level for level in live.values()) <= self.limit + 1e-9:
            return

        def after(time):
            growth = {rank: exp(min(50, time / 2**rank)) for rank in {page.rank for page in live}}
            return {page: min(1, level * growth[page.rank] - self.delta) for page, level in live.items()}

        def enough(time):
            below = [x for x in after(time).values() if x < 1]
            return sum(below) >= (1 + self.overshoot) * (len(below) - self.limit)

        low, high = 0.0, max(2**page.rank for page in live) * (log(1 / self.delta) + 2)
        for _ in range(56):
            middle = (low + high) / 2
            low, high = (low, middle) if enough(middle) else (middle, high)
        for page, x in after(high).items():
            x = 1 if x > 1 - 1e-10 else x
            self.cost += (x - self.x[page]) * 2**page.rank
            self.x[page] = x


@pytest.mark.parametrize("overshoot", [0, OVERSHOOT])
@pytest.mark.parametrize("exclusions", [False, True])
def test_fast_solver_stays_with_the_plain_one_over_a_long_run(exclusions, overshoot):
    """Unchecked, the error of the running sums grows exponentially, and shows within a few hundred steps."""
    rng, k = Random(5), 8
    pages = [new_tile(str(n), rng.choice([1, 2, 4, 32])) for n in range(40)]
    fast, plain = Fractional(k - exclusions, k, overshoot), Plain(k - exclusions, k, overshoot)
    for _ in range(1500):
        for page in rng.sample(pages, rng.choice([1, 1, 3])):
            fast.reset(page)
            plain.x[page] = 0
        excluded = rng.choice(pages) if exclusions else None
        fast.enforce(excluded)
        plain.enforce(excluded)
        assert max(abs(fast.value(page) - x) for page, x in plain.x.items()) < 1e-7
    assert fast.cost == pytest.approx(plain.cost, rel=1e-7)
    assert fast.cost > 5000


def test_running_sums_do_not_drift():
    rng, solver = Random(1), Fractional(300, 300)
    pages = [new_tile(str(n), rng.choice([0, 1e-9, 1, 1, 4, 1e9])) for n in range(3000)]
    for _ in range(50_000):
        page = rng.choice(pages)
        solver.reset(page)
        solver.enforce(rng.choice(pages))
    assert solver.mass() == pytest.approx(sum(1 - solver.value(page) for page in pages), abs=1e-8)
    assert sum(len(band.cohorts) for band in solver.bands) <= 2 * len(solver.live()) + 10


def test_a_cohort_keeps_its_order_and_few_gaps_however_often_its_tiles_are_reset():
    rng, solver = Random(1), Fractional(300, 300)
    order = [new_tile(str(n), 1) for n in range(20)]
    for tile in order:
        solver.reset(tile)
    for _ in range(2000):
        order.append(order.pop(rng.randrange(20)))
        solver.reset(order[-1])
        assert solver.live() == order
    assert len(solver.bands[0].fresh._places) < 10 * len(order)


def test_weight_classes():
    assert [rank_of(weight) for weight in (0.5, 1, 1.99, 2, 1e30)] == [-1, 0, 0, 1, 99]
    assert rank_of(0) == rank_of(5e-324) == LOWEST_RANK


def exercise(rounding, seed, k, steps):
    """Reset, exclude, remove and reweigh at random. Yields the cover and the excluded page, settled."""
    rng = Random(seed)
    cover = rounding(RIGHT, k - seed % 2, k, Random(seed))
    pages = [new_page(str(n), rng.choice([0, 1, 2, 4, 64])) for n in range(3 * k + 2)]
    kept = set()
    for _ in range(steps):
        for page in rng.sample(pages, rng.choice([0, 1, 1, 4])):
            if rng.random() < 0.1:
                page.rank = rng.randrange(4)
            cover.reset(page)
            kept.add(page)
        if rng.random() < 0.1:
            cover.remove(page := rng.choice(pages))
            kept.discard(page)
        excluded = rng.choice(pages) if seed % 2 else None
        for page in cover.settle(excluded):
            kept.remove(page)
        assert kept == {page for page in pages if page.tile(RIGHT).kept}
        assert len(kept) == cover.kept and len(kept - {excluded}) <= cover.limit
        yield cover, excluded, kept


@pytest.mark.parametrize("k", [1, 2, 5, 9])
@pytest.mark.parametrize("seed", range(4))
def test_balanced_keeps_its_invariants(seed, k):
    for cover, excluded, kept in exercise(Balanced, seed, k, 300):
        copies = [
            {page for page, share in cover.shares.items() if share.holders >> n & 1} for n in range(k + 1)
        ]
        assert all(len(copy - {excluded}) <= cover.limit for copy in copies)
        assert kept <= copies[cover._chosen]
        for tile in cover.fractional().live():
            lacking = sum(tile.page not in copy for copy in copies)
            assert lacking <= 3 * (k + 1) * cover.fractional().value(tile) + 1e-9
        for rank in {share.tier.rank for share in cover.shares.values()}:
            counts = [sum(cover.shares[page].tier.rank >= rank for page in copy) for copy in copies]
            assert max(counts) - min(counts) <= 1


@pytest.mark.parametrize("seed", range(2))
def test_both_roundings_follow_one_fractional_solution_closely(seed):
    *_, (quota, *_) = exercise(Quota, seed, 12, 3000)
    *_, (balanced, *_) = exercise(Balanced, seed, 12, 3000)
    assert quota.fractional_cost() == pytest.approx(balanced.fractional_cost())
    assert quota.cost < 1.5 * quota.fractional_cost()
    assert balanced.cost < 2 * balanced.fractional_cost()


def test_quota_draws_in_proportion_to_x_plus_delta():
    drawn, expected = Counter(), Counter()
    for seed in range(3000):
        cover = Quota(RIGHT, 2, 2, Random(seed))
        old, new = [new_page(key, 1) for key in "ab"], new_page("c", 1)
        for page in old:
            cover.reset(page)
        solver = cover.fractional()
        solver.limit = 1.6  # Gives the old pages a head start.
        solver.enforce(None)
        solver.limit = 2
        cover.reset(new)
        drawn[cover.settle(None)[0].record.key] += 1
        levels = {page.record.key: solver.value(page) + solver.delta for page in (*old, new)}
        expected.update({key: level / sum(levels.values()) for key, level in levels.items()})
    assert expected["a"] > 1.5 * expected["c"]
    assert dict(drawn) == pytest.approx(dict(expected), rel=0.1)
