"""The page and the estimates beside a real nginx."""

import random
import re

import pytest
from playwright.sync_api import expect

from support.origin import Origin
from support.servers import wait_until
from support.steering import steered


@pytest.mark.parametrize(("flags", "heading"), [((), "Steering nginx"), (("--observe",), "Observing")])
def test_a_cache_with_room_for_half_of_the_files(page, flags, heading):
    chance = random.Random(1)
    with (
        Origin(lambda _: b"x" * 20_000) as origin,
        steered(origin.url, "--optimum", *flags, capacity=210_000) as pair,
    ):
        for _ in range(200):
            pair.get(f"/{chance.choice('abcdefghijklmnopqrst')}.bin")
            if not flags:
                pair.settle()
        metric = pair.duecache.metric
        wait_until(lambda: metric("optimum_ratio"), "the ratio", timeout=120)
        half, twice = (metric("what_if_cost_total", capacity=times) for times in ("0.5", "2"))
        assert 1 <= metric("optimum_ratio") < 4
        assert 0 < twice < metric("cost_total") < half
        page.goto(f"http://127.0.0.1:{pair.metrics_port}/")
        expect(page.locator("#steering h2")).to_contain_text(heading)
        expect(page.locator("#steering .headline")).to_contain_text(re.compile(r"fetched [1-9][\d.]* [KM]iB"))
        expect(page.locator("#totals h2")).to_contain_text("costs in bytes")
        expect(page.locator("#ontime")).to_be_hidden()
