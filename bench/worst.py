"""A seeded search for the stream on which `guarded` does worst against the best baseline.

    python bench/worst.py [--seed N] [--streams N] [--policy NAME]

A stream is a capacity and a few phases, each of one pattern with its own weights, sizes, slack, penalties and
delays. A third of the streams are drawn at random, and the rest are the worst so far with one thing changed.
The worst of each kind are printed, with the recipe that makes them.
"""

import argparse
from random import Random

from duecache.stream import Controller, Request

BASELINES = ("lru", "gdsf", "lru-wait", "gdsf-wait")
LENGTH = 1500  # requests in a phase
UNIT = 100  # bytes of an ordinary key


# A pattern gives the key of each request in turn, and whether that is an odd one out. The odd ones have the
# phase's slack, penalty, delay and size; the others have its weight, and are due at once.


def popular(rng, keys):
    for key in rng.choices(range(keys), [(n + 1) ** -0.9 for n in range(keys)], k=LENGTH):
        yield key, key % 2


def loop(rng, keys):
    return ((n % keys, n % keys % 2) for n in range(LENGTH))


def drifting(rng, keys):
    return ((key := n // 10 + rng.randrange(keys), key % 2) for n in range(LENGTH))


def scanned(rng, keys):
    """A loop, with keys that never come back between its laps."""
    return ((-n, True) if n % (keys + 1) == keys else (n % (keys + 1), False) for n in range(LENGTH))


def twice(rng, keys):
    reads = sorted((n + again * rng.uniform(0, keys), n) for n in range(LENGTH // 2) for again in (0, 1))
    return ((key, key % 2) for _, key in reads)


def giant(rng, keys):
    yield "giant", False


PATTERNS = {pattern.__name__: pattern for pattern in (popular, loop, drifting, scanned, twice, giant)}
CHOICES = {
    "pattern": list(PATTERNS),
    "keys": [0.5, 0.9, 1, 1.05, 1.5, 3, 10],  # in capacities
    "same_keys": [False, True],  # as in other phases that say so
    "series": [False, False, True],
    "weight": [1, 1, 4, 30, 1000],
    "size": [1, 1, 3, 0.2, 0.9],  # in units, or as a share of the capacity
    "within": [0, 0, 5, 100, 1000],
    "penalty": [None, None, None, 0.1, 1, 3, 100],
    "delay": [None, None, None, None, 0.001, 0.1, 10],
}
CAPACITIES = [(count, in_bytes) for count in (4, 20, 100) for in_bytes in (False, True)]


def draw_phase(rng):
    return {name: rng.choice(choices) for name, choices in CHOICES.items()}


def draw(rng):
    return rng.choice(CAPACITIES), [draw_phase(rng) for _ in range(rng.randint(2, 4))]


def vary(rng, recipe):
    capacity, phases = recipe[0], [dict(phase) for phase in recipe[1]]
    if rng.random() < 0.1:
        capacity = rng.choice(CAPACITIES)
    elif rng.random() < 0.15:
        phases[rng.randrange(len(phases))] = draw_phase(rng)
    else:
        name = rng.choice(list(CHOICES))
        rng.choice(phases)[name] = rng.choice(CHOICES[name])
    return capacity, phases


def stream(recipe):
    (count, _), phases = recipe
    requests = []
    for number, phase in enumerate(phases):
        name = "all" if phase["same_keys"] else str(number)
        size = int(UNIT * phase["size"] * (count if phase["size"] < 1 else 1))
        for key, odd in PATTERNS[phase["pattern"]](Random(number), int(phase["keys"] * count) + 1):
            if key == "giant":
                fields = {"weight": 100 * phase["weight"], "penalty": 50 * phase["weight"], "size": UNIT}
            elif odd:
                fields = {"size": size, **{field: phase[field] for field in ("within", "penalty", "delay")}}
            else:
                fields = {"weight": phase["weight"], "size": UNIT}
            if phase["series"] and key != "giant":
                fields |= {"series": name, "index": key}
            requests.append(Request(f"{name}/{key}", len(requests), **fields))
    return requests


def cost(requests, recipe, policy):
    count, in_bytes = recipe[0]
    controller = Controller(f"{count * UNIT}B" if in_bytes else count, policy=policy)
    for request in requests:
        controller.submit(request)
    controller.finish()
    return controller.summary.total_cost


def ratio(recipe, policy):
    requests = stream(recipe)
    return cost(requests, recipe, policy) / min(cost(requests, recipe, name) for name in BASELINES)


def describe(recipe, policy):
    (count, in_bytes), phases = recipe
    requests = stream(recipe)
    costs = [f"{name} {cost(requests, recipe, name):,.0f}" for name in (policy, "fast", "paper", *BASELINES)]
    print(f"    {count * UNIT} B" if in_bytes else f"    {count} objects", *costs, sep=", ")
    for phase in phases:
        print("   ", *(f"{name}={value}" for name, value in phase.items() if value))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--streams", type=int, default=900, help="default: %(default)s")
    parser.add_argument("--policy", default="guarded")
    args = parser.parse_args()
    rng = Random(args.seed)
    found = [(ratio(recipe := draw(rng), args.policy), recipe) for _ in range(args.streams // 3 + 1)]
    drawn = sorted(figure for figure, _ in found)
    median, high = drawn[len(drawn) // 2], drawn[len(drawn) * 95 // 100]
    print(f"{len(drawn)} at random: median {median:.2f}, 95% at most {high:.2f}, worst {drawn[-1]:.2f}")
    for in_bytes in (False, True):
        worst = [item for item in found if item[1][0][1] == in_bytes]
        for _ in range(args.streams // 3):
            worst = sorted(worst, key=lambda item: -item[0])[:5]
            recipe = vary(rng, rng.choice(worst)[1])
            if recipe[0][1] == in_bytes and all(recipe != known for _, known in worst):
                worst.append((ratio(recipe, args.policy), recipe))
        figure, recipe = max(worst, key=lambda item: item[0])
        print(f"The worst found in {'bytes' if in_bytes else 'objects'}: {figure:.2f}")
        describe(recipe, args.policy)


if __name__ == "__main__":
    main()
