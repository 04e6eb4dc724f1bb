"""The what-if costs and the ratio to the bound, against replays."""

import logging
import random
from collections import Counter, deque
from itertools import accumulate, pairwise

import anyio
import pytest

from duecache.adapters import open_adapter
from duecache.cli.monitoring import recent_bound
from duecache.metrics import estimator as running
from duecache.metrics import what_if
from duecache.metrics.estimates import OTHER_CAPACITIES, Estimates
from duecache.metrics.estimator import Estimator
from duecache.metrics.sample import choose, one_in_for
from duecache.offline import lower_bound
from duecache.stream import Controller, Pipeline, Request, Settings
from duecache.stream.model import Capacity
from duecache.stream.pipeline.slots import Ticket

from support.monitoring import on_their_own_clock, optimum_ratio
from support.origin import Origin
from support.servers import wait_until
from support.sidecar import sidecar


def zipf(count, keys, **fields):
    chance, weights = random.Random(1), list(accumulate(1 / rank**0.6 for rank in range(1, keys + 1)))
    ranks = chance.choices(range(keys), cum_weights=weights, k=count)
    return [Request(f"k{rank}", n / 100, weight=1 + rank % 3, **fields) for n, rank in enumerate(ranks)]


def replay(requests, capacity, policy="gdsf-wait"):
    controller = Controller(capacity, policy=policy)
    deque(controller.run(requests), maxlen=0)
    return controller.summary.total_cost


def live(requests, capacity, policy="gdsf-wait", **settings):
    return on_their_own_clock(requests, Settings(capacity, policy=policy, **settings))


@pytest.mark.parametrize("fields", [{}, {"within": 3, "penalty": 1.5}, {"delay": 2.0}])
def test_with_every_key_the_estimates_are_those_of_replays(fields):
    requests = zipf(3000, 300, **fields)
    stats, estimator = live(requests, 40, wait="always")
    paid, found = stats.summary.total_cost, estimator.estimates.what_if
    assert found[1] == pytest.approx(paid)
    for times in OTHER_CAPACITIES:
        share = replay(requests, int(40 * times)) / replay(requests, 40)
        assert found[times] / paid == pytest.approx(share, rel=0.06)
    assert estimator.question().cost == pytest.approx(paid)
    assert optimum_ratio(estimator) == pytest.approx(paid / lower_bound(requests, 40, seconds=3), rel=0.03)


def test_a_sample_is_close():
    requests = zipf(40_000, 20_000, size=100)
    _, estimator = live(requests, "120000B", "lru")
    assert estimator.estimates.what_if_one_in == 37
    for times in OTHER_CAPACITIES:  # Each run has another sample: this is six standard deviations.
        true = replay(requests, int(1200 * times), "lru")
        assert estimator.estimates.what_if[times] == pytest.approx(true, rel=0.25)
    assert estimator.estimates.what_if[0.5] > estimator.estimates.what_if[1] > estimator.estimates.what_if[4]


def test_a_cache_that_pays_nothing_learns_what_half_would_cost():
    requests = [Request(f"k{n % 30}", n / 1000) for n in range(3000)]
    _, estimator = live(requests, 40, "lru")
    assert estimator.estimates.what_if == {0.5: 3000, 1: 30, 2: 30, 4: 30}
    assert optimum_ratio(estimator) == 1


def test_keys_that_were_there_before_the_recent_requests_are_not_charged_to_the_bound(monkeypatch):
    monkeypatch.setattr(running, "RECENT_REQUESTS", 100)
    keys = [f"k{n % 20}" for n in range(200)] + [f"new{n}" for n in range(10)]
    question = live([Request(key, n / 100) for n, key in enumerate(keys)], 40)[1].question()
    assert (len(question.requests), question.cost, question.inherited) == (100, 10, 20)
    assert (question.ratio(30), question.ratio(25), question.ratio(20)) == (1, 2, 0)


def test_more_room_does_not_save_what_expires():
    requests = [Request(f"k{n % 60}", n / 10) for n in range(600)]
    assert live(requests, 40, "lru")[1].estimates.what_if[4] == 60
    stats, estimator = live(requests, 40, "lru", ttl=1)
    assert estimator.estimates.what_if[4] == pytest.approx(stats.summary.total_cost, rel=0.05)


def test_an_object_too_large_for_half_the_capacity_is_a_miss_there():
    requests = [Request("big", n / 10, size=80) for n in range(50)]
    assert live(requests, "100B")[1].estimates.what_if == {0.5: 50, 1: 1, 2: 1, 4: 1}


@pytest.mark.parametrize("step", [1, 6, 90_000])
def test_every_series_is_thinned_evenly(step):
    tickets = [Ticket.of(Request(f"{s}/{n}", series=s, index=n * step)) for s in "abc" for n in range(170)]
    chosen = choose(tickets, 17)
    assert Counter(ticket.series for ticket in chosen) == dict.fromkeys("abc", 10)
    assert {b.index - a.index for a, b in pairwise(chosen) if a.series == b.series} == {17 * step}


def test_the_sample_suits_the_cache_and_follows_the_size_of_its_objects():
    assert [one_in_for(objects) for objects in (1, 63, 64, 1000, 30_000, 10**6)] == [1, 1, 2, 31, 37, 971]
    assert one_in_for(2**63) < 2**32
    sizes = [100_000] * 200 + [100] * 20_000
    requests = [Request(f"k{n}", n / 1000, size=size) for n, size in enumerate(sizes)]
    assert live(requests[:200], "1MB", "lru")[1].estimates.what_if_one_in == 1
    assert live(requests, "1MB", "lru")[1].estimates.what_if_one_in > 10


def test_a_queue_that_falls_behind_is_bounded_and_the_counters_go_on(monkeypatch):
    monkeypatch.setattr(what_if, "LONGEST_QUEUE", 100)
    estimates = Estimates()
    simulation = what_if.WhatIf(Settings(40, policy="lru"), Capacity(40), 1, estimates)

    def add(now):
        tickets = (Ticket.of(Request(f"k{n}")).issue(now, 0, None, 0, None) for n in range(60))
        simulation.add(what_if.Period(deque(tickets), now, 60, 60))

    for now in range(100):
        add(now)
        while simulation.step(now):
            pass
    before = dict(estimates.what_if)
    for now in range(100, 1102):
        add(now)
    assert simulation.queued == 120
    added = {times: cost - before[times] for times, cost in estimates.what_if.items()}
    assert added == pytest.approx({0.5: 60_000, 1: 60_000, 2: 0, 4: 0}, abs=100)


def test_sizes_that_only_the_origin_knows_are_waited_for(tmp_path):
    flags = [
        "--capacity",
        "10kB",
        "--policy",
        "lru",
        "--weight-by",
        "size",
        "--no-optimum",
        "--headroom",
        "0",
    ]
    with (
        Origin(lambda _: b"x" * 1000) as origin,
        sidecar(*flags, "--adapter", f"dir://{tmp_path}", "--origin", origin.url, metrics=True) as cache,
    ):
        for n in range(40):
            cache.ask(f"k{n % 8}")
        wait_until(lambda: cache.metric("what_if_cost_total", capacity="0.5") == 40_000, "half's cost")
        assert cache.metric("what_if_cost_total", capacity="2") == 8000
        assert (cache.metric("hits_total"), cache.metric("hit_bytes_total")) == (32, 32_000)


@pytest.mark.parametrize("off", ["--no-what-if", "--no-optimum"])
def test_either_can_be_turned_off(off):
    with sidecar("--capacity", "10", off, metrics=True) as cache:
        cache.ask_all([f"k{n % 15}" for n in range(100)])
        names = ["what_if_cost_total", "optimum_ratio"]
        silent, other = names if off == "--no-what-if" else reversed(names)
        wait_until(lambda: cache.metric(other), other, timeout=120)
        assert cache.metric(silent) == 0


@pytest.mark.asyncio
async def test_a_bound_that_fails_is_logged_and_the_cache_carries_on(caplog, monkeypatch):
    monkeypatch.setattr(running, "_LEAST_BOUND", 0.001)

    async def broken(requests, capacity):
        return await recent_bound([{"key": ""}], capacity)

    async with (
        Pipeline(Settings(10), open_adapter("memory://")) as pipeline,
        anyio.create_task_group() as tasks,
    ):
        estimator = Estimator(
            pipeline.settings, pipeline.budget, pipeline.counters, what_if=False, bound=broken
        )
        pipeline.observe(estimator)
        tasks.start_soon(estimator.run)
        for n in range(50):
            await pipeline.request(f"k{n}")
        while not (warnings := [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]):
            await anyio.sleep(0.05)
        await pipeline.request("later")
        tasks.cancel_scope.cancel()
    assert warnings[0].startswith("the lower bound could not be worked out")
    assert warnings[0].endswith("key is empty")
