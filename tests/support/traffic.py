"""Made-up streams on which policies differ, and what they cost."""

from itertools import accumulate
from random import Random

from duecache.stream import Controller, Request

from support.schedule import check_schedule


def replay(requests, capacity, policy):
    """The checked cost of a run."""
    return check_schedule(requests, Controller(capacity, policy=policy).run(requests), capacity)


def plain(keys, **fields):
    """One request a second, with no slack unless `fields` give some."""
    return [Request(str(key), time, **fields) for time, key in enumerate(keys)]


def zipf(rng, count, keys):
    return rng.choices(range(keys), cum_weights=list(accumulate(1 / (n + 1) for n in range(keys))), k=count)


def web(seed, count=6000, keys=1500):
    """Steady popularity, with mixed weights, sizes and slack."""
    rng = Random(seed)
    costs = [{"weight": rng.choice([1, 1, 4, 16]), "size": rng.choice([1, 4, 20])} for _ in range(keys)]
    return [
        Request(f"k{key}", time, within=rng.choice([0, 5, 200]), id=time, **costs[key])
        for time, key in enumerate(zipf(rng, count, keys))
    ]


def video(seed, viewers=200, length=120, pace=3.0):
    """Viewers who start one of 30 titles at its beginning, and now and then quit. There is no slack."""
    rng, requests = Random(seed), []
    for title in zipf(rng, viewers, 30):
        start = rng.uniform(0, 5 * viewers)
        for index in range(min(length, int(rng.expovariate(0.01)))):
            requests.append(Request(f"{title}/{index}", start + pace * index, series=str(title), index=index))
    return sorted(requests, key=lambda request: request.time)


class Adversary:
    """Builds a stream while watching `fast` run on it. The paper's random choices stay hidden from it."""

    def __init__(self, capacity, seed, sizes=(1,), weights=(1,)):
        self.requests = []
        self._rng, self._sizes, self._weights = Random(seed), sizes, weights
        self._victim = Controller(capacity, policy="fast")
        self._costs = {}
        self._pool, room = [], 0  # just too many keys to fit
        while room <= self._victim.capacity.limit:
            self._pool.append(key := f"bait{len(self._pool)}")
            room += self._cost(key)["size"]

    def hostile(self, count):
        """Always ask, with no slack, for what `fast` lacks. Now and then another key starts a long wait."""
        for _ in range(count):
            self._ask(next(key for key in self._pool if key not in self._victim), 0)
            if self._rng.random() < 0.02:
                self._ask(self._rng.choice(self._pool), self._rng.choice([3, 80]))
        return self

    def friendly(self, count):
        """A loop that fits, among keys that never come back. `fast` learns to tell them apart."""
        for n in range(count):
            key = f"page{n // 2 % (len(self._pool) * 3 // 4)}" if n % 2 else f"once{len(self.requests)}"
            self._ask(key, self._rng.choice([0, 2, 10]))
        return self

    def _cost(self, key):
        if key not in self._costs:
            self._costs[key] = {
                "size": self._rng.choice(self._sizes),
                "weight": self._rng.choice(self._weights),
            }
        return self._costs[key]

    def _ask(self, key, within):
        time = len(self.requests)
        self.requests.append(Request(key, time, within=within, id=time, **self._cost(key)))
        self._victim.submit(self.requests[-1])
        self._victim.advance(time)
