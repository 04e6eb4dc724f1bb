"""DUECACHE_TEST_SEEDS=10000 runs the long form."""

import os
import random

import pytest

from duecache.stream import Settings

from support.random_run import simulate
from support.simulation import World

SEEDS = int(os.environ.get("DUECACHE_TEST_SEEDS", "400"))


@pytest.mark.parametrize("first", range(0, SEEDS, 100))
def test_every_request_is_answered_once_and_capacity_holds(first):
    for seed in range(first, first + 100):
        try:
            simulate(seed)
        except Exception as error:
            error.add_note(f"replay with simulate({seed})")
            raise


def test_a_seed_replays_exactly():
    assert simulate(7).log == simulate(7).log != simulate(8).log


@pytest.mark.parametrize("seed", range(40))
def test_a_healthy_back_end_fails_nobody(seed):
    rng = random.Random(seed)
    sizes = {f"k{number}": rng.randrange(1, 90) for number in range(40)}
    settings = Settings(rng.choice([1, 3, "100B", "500B"]), concurrency=rng.choice([1, 32]))
    world = World(settings, rng, size_of=sizes.get, latency=lambda: rng.random() / 10)
    world.chunked = 0.5
    for step in range(100):
        world.after(step / 100, world.request, rng.choice(list(sizes)), rng.choice([0, 1]))
    world.run(200)
    assert [ticket.op for ticket in world.tickets] == ["serve"] * 100
