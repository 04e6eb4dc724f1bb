"""A short run of the simulation in which everything is chosen by chance.

Everything follows from the seed, so `simulate(seed)` replays a failure exactly.
"""

import random
from functools import partial

from duecache.stream import AdapterError, Settings
from duecache.stream.policies import POLICIES

from .simulation import TAGGED, World


def _world(rng, seed, sizes):
    settings = Settings(
        rng.choice([1, 2, 5, 20, "100B", "300B", "2kB"]),
        policy=rng.choice([*POLICIES, "guarded", "guarded"]),
        seed=seed,
        weight_by=rng.choice(["one", "size"]),
        hold=rng.choice([0, 0, 0.05, 0.05, 0.25, 0.25, 2.0]),
        headroom=rng.choice([0, 0.05, 0.3]),
        concurrency=rng.choice([1, 3, 8, 32]),
        ttl=rng.choice([None, None, 0.5]),
        max_windows=rng.choice([5, 1000]),
        wait=rng.choice(["if-it-pays", "always"]),
        batch=rng.choice([2, 100]),
        min_free=rng.choice([0, 20]),
        stale_if_error=rng.choice([0, 1]),
        negative_ttl=rng.choice([0, 1]),
        timeout=rng.choice([1, 30]),
    )

    def uneven():
        return rng.choice([0, 0.01, 0.05, 0.05, 0.6]) * rng.random()

    def heavy_tailed():
        return 0.005 * (1 + rng.random()) * (300 if rng.random() < 0.04 else 1)

    bare = rng.random() < 0.15
    world = World(
        settings,
        rng,
        size_of=sizes.get,
        latency=rng.choice([uneven, heavy_tailed]),
        faults=rng.choice([0, 0.02, 0.3]),
        bare=bare,
        verify=rng.random() < 0.7 and not bare,
        revalidate=rng.random() < 0.6 and not bare,
        load_many=rng.random() < 0.25 and not bare,
    )
    world.chunked, world.changed = rng.choice([0, 0.5]), rng.choice([0, 0.5])
    world.rate, world.headers = rng.choice([500, 1e9]), rng.choice([{}, TAGGED, TAGGED])
    return world


def simulate(seed):
    rng = random.Random(seed)
    keys = [f"k{number}" for number in range(rng.choice([3, 8, 30]))]
    sizes = {key: rng.choice([0, 1, 10, 30, 60, 99, 400]) for key in keys}
    world = _world(rng, seed, sizes)
    for key in rng.sample(keys, rng.choice([0, 1])):
        if sizes[key] <= 100:
            world.disk[key] = (sizes[key], 0)
    world.scheduler.begin_listing()
    world.listed([world.stored(key, suspect=rng.random() < 0.3) for key in world.disk])

    others = [world.release, world.invalidate, world.pin, world.unpin, world.unpin, world.remove]
    others += [world.cancel, world.vanish, partial(world.invalidate, prefix=True)]
    if world.abilities.bare_keys is None:  # A bare set is never listed, and takes no space.
        others += [world.list, world.crowd_disk, *[world.fetch_unasked] * (rng.random() < 0.3)]
    others = rng.sample(others, rng.randrange(len(others) + 1))
    pace, at = rng.choice([0.002, 0.03, 0.3]), 0.0
    for _ in range(rng.randrange(1, 120)):
        at += rng.expovariate(1 / pace)
        key = rng.choice(keys)
        if others and rng.random() < 0.25:
            world.after(at, rng.choice(others), key)
            continue
        fields = {
            "within": rng.choice([0, 0, 0.1, 1, 3, 8]),
            "weight": rng.choice([0, 1, 1, 16]),
            "size": rng.choice([1, sizes[key], 20]),
            "client": rng.randrange(3),
        }
        fields.update(rng.choice([{}] * 6 + [{"penalty": 0.5}, {"delay": 2.0}]))
        world.after(at, partial(world.request, key, **fields))
    world.run(at + 1e-6)

    if rng.random() < 0.2:
        world.scheduler.stop()
        world.run(rng.choice([0, 0.1]))
        world.scheduler.abort(AdapterError("stopping"))
    else:
        world.run(10)
        world.faults = 0
        for key in keys:  # With a time to live, a pinned key is loaded again for ever.
            world.after(0, world.unpin, key)
        world.run(400)
        assert world.scheduler.quiet and not world.busy
        assert world.stats.resident_objects >= len(world.disk), "lost track of an object"
        assert not any(client.backlog or client.loading or client.held for client in world.clients.values())

    assert [world.answers[ticket] for ticket in world.tickets] == [1] * len(world.tickets)
    assert world.told == world.owed
    summary = world.stats.summary
    assert summary.requests - world.onlookers == len(world.tickets)
    assert summary.requests == summary.served + summary.dropped + summary.failed
    assert summary.failed == sum(world.stats.failures.values())
    return world
