"""The page names what is wrong: with real servers in Chromium, and then cause by cause."""

import json
import random
import re
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from duecache.metrics import history
from duecache.metrics.estimates import Estimates
from duecache.metrics.history import History
from duecache.stream.pipeline.steering import Steering

from support.monitoring import get, series, stats
from support.origin import Origin, Reply
from support.servers import free_port, wait_until
from support.sidecar import sidecar


def shown(page, port, cause):
    page.goto(f"http://127.0.0.1:{port}/")
    line = page.locator("#problems p", has=page.get_by_text(f"{cause}.", exact=True))
    expect(line).to_be_visible()
    return line


def metric(port, name):
    return series(get(f"http://127.0.0.1:{port}/metrics")[1])[name]


def storage(origin, folder, port):
    return sidecar(
        "--capacity", "1MB", "--adapter", f"dir://{folder}", "--origin", origin.url, "--metrics", port
    )


def test_a_slow_origin(page, tmp_path):
    port = free_port()
    with Origin(lambda _: Reply(b"x" * 1000, delay=0.6)) as origin, storage(origin, tmp_path, port) as cache:
        assert all(answer["late"] for answer in cache.ask_all([f"k{n}" for n in range(10)], within=0.2))
        line = shown(page, port, "The origin is slow")
        expect(line).to_contain_text("100% of recent requests were late. A load takes")
        expect(page.locator("#origin strong")).to_contain_text("s")


def test_a_failing_origin(page, tmp_path):
    port = free_port()
    with Origin(lambda _: Reply(status=500)) as origin, storage(origin, tmp_path, port) as cache:
        assert {answer["code"] for answer in cache.ask_all([f"k{n}" for n in range(10)])} == {"origin"}
        expect(shown(page, port, "The origin is failing")).to_contain_text("100% of recent requests")
        expect(page.locator("#failures dt:text-is('origin') + dd")).to_have_text("10")
        assert metric(port, "failures_total{code=origin}") == 10
        expect(page.locator("#saving strong")).not_to_have_text("100%")
        expect(page).to_have_title(re.compile("^The origin is failing"))


def test_a_cache_too_small(page):
    port, chance = free_port(), random.Random(1)
    with sidecar("--capacity", "20", "--policy", "gdsf", "--metrics", port) as cache:
        cache.ask_all([f"k{chance.randrange(40)}" for _ in range(1000)])
        wait_until(lambda: metric(port, "optimum_ratio"), "the ratio", timeout=120)
        expect(shown(page, port, "The cache is too small")).to_contain_text("twice the capacity would cut")
        expect(page.locator("#whatif strong")).to_have_text(re.compile(r"^.9\d%$"))
        expect(page.locator("#whatif .times span")).to_have_text(["10", "20", "40", "80"])
        expect(page.locator("#whatif .line")).to_have_attribute("d", re.compile(r"^M[^L]+(L[^L]+){3}$"))
        expect(page.locator("#optimum strong")).to_have_text(f"{metric(port, 'optimum_ratio'):.2f}\u00d7")


@pytest.fixture
def causes(monkeypatch):
    """What is said after so many samples, a second apart, of a cache whose counters rose at the first."""

    def causes(figures, what_if=None, cpu=0.1, samples=1):
        seconds, busy = count(), count(0, cpu)
        clocks = SimpleNamespace(
            time=lambda: 0, monotonic=lambda: next(seconds), process_time=lambda: next(busy)
        )
        monkeypatch.setattr(history, "time", clocks)
        past = History(Estimates(what_if) if what_if else None)
        for _ in range(samples):
            past.sample({None: figures})
        return [
            problem["cause"] for problem in json.loads(past.report({None: figures}, True, ""))["problems"]
        ]

    return causes


def cache(load=0.05, slack=2, late=0, evictions=100, **changes):
    """1,000 requests, of which 900 are hits unless `changes` says otherwise."""
    figures = stats(requests=1000, served=1000, loads=100, evictions=evictions, late=late)
    for _ in range(100):
        figures.adapter_duration["load"].observe(load)
        figures.slack.observe(slack)
    changes["failures"] = figures.failures | changes.get("failures", {})
    changes["adapter_errors"] = figures.adapter_errors | changes.get("adapter_errors", {})
    return replace(figures, **{"hits": 900, **changes})


@pytest.mark.parametrize(
    ("figures", "cause"),
    [
        (cache(), None),
        (cache(late=9, failures={"origin": 9}, retries=4, vanished=10), None),
        (cache(failures={"cancelled": 500, "stopping": 500, "uncacheable": 500}), None),
        (cache(hits=0, evictions=0), None),  # It is still filling.
        (cache(late=50, load=3), "The origin is slow"),
        (cache(origin_latency=1.5), "The origin is slow"),
        (cache(late=50), "Loads are queueing"),
        (cache(late=50, forced_evictions=5), "The cache is too small for the objects that are in use"),
        (cache(failures={"origin": 10}, retries=50), "The origin is failing"),
        (cache(served_stale=1), "The origin is failing"),
        (cache(retries=10), "Loads from the origin are failing"),
        (cache(origin_pause=5), "The origin has asked for a pause"),
        (cache(failures={"forbidden": 10}), "The origin refuses access"),
        (cache(failures={"not_found": 10}), "The origin does not have what is asked for"),
        (cache(failures={"too_large": 10}), "The cache is too small for some objects"),
        (cache(failures={"overloaded": 10}), "Too many requests wait for the origin"),
        (cache(failures={"bad_record": 10}), "A sender's records cannot be read"),
        (cache(failures={"back_end": 10}), "The back end is failing"),
        (cache(adapter_errors={"evict": 1}), "The back end is failing"),
        (cache(room_withheld=30), "The disk is short of space"),
        (cache(pins_lost=1), "Pins have been lost"),
        (cache(vanished=11), "Something else is removing objects from the cache"),
        (cache(hits=100), "The cache is too small, or keys are seldom asked for twice"),
        (cache(steering=Steering(problem="no line has come")), "Steering is not set up correctly"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_cause_is_named_alone(causes, figures, cause):
    assert causes(figures) == ([cause] if cause else [])


def test_only_a_large_gain_from_more_room_is_a_problem(causes):
    assert causes(cache(), {0.5: 120, 1: 100, 2: 80, 4: 60}) == []
    assert causes(cache(), {0.5: 120, 1: 100, 2: 60, 4: 50}) == ["The cache is too small"]
    assert causes(cache(hits=100), {0.5: 105, 1: 100, 2: 90, 4: 70}) == ["The cache is too small"]
    assert causes(cache(hits=990), {0.5: 120, 1: 100, 2: 10, 4: 10}) == []


def test_a_busy_processor_is_not_blamed_on_the_origin(causes):
    assert causes(cache(late=50, load=3), cpu=0.95) == ["duecache is short of processor time"]


def test_an_origin_that_never_answers(causes):
    assert causes(cache(loading=3), samples=5) == []
    assert causes(cache(loading=3), samples=12) == ["The origin is slow or does not answer"]


def test_faults_come_first_and_a_problem_that_has_passed_is_forgotten(causes):
    figures = cache(late=100, load=3, pins_lost=1)
    assert causes(figures, samples=30) == ["The origin is slow", "Pins have been lost"]
    assert causes(figures, samples=31) == []
