"""Instances for the paper's chain, and ways to run it."""

import gc
import sys
from math import inf

from duecache.stream.core.table import Record, new_record
from duecache.stream.engine.controller import Controller
from duecache.stream.model import Capacity, Request
from duecache.stream.paper import page as pages
from duecache.stream.paper.page import Window
from duecache.stream.policies.paper_bytes import paper_policy

from .schedule import check_schedule

ROUNDINGS = ("quota", "balanced")
KINDS = ("hard", "penalty", "mixed")
WEIGHTS = ([1], [1, 2, 3], [1, 4, 16, 64], [0, 5e-324, 1e-200, 0.3, 1, 1e30])
DELAYS = (0, 0.1, 3, [[2, 0], [3, 5]], [[1, 2], [2, 2]])


def random_instance(rng, kind, length=30, keys=7):
    """(requests, k), with nested windows and equal deadlines. "mixed" adds delays to the penalties."""
    k, scale = rng.randint(1, 3), rng.choice(WEIGHTS)
    weights = [rng.choice(scale) for _ in range(rng.randint(k + 1, keys))]
    longest, now, requests = rng.choice([1, 4, 12, 30]), 0, []
    for n in range(rng.randint(length // 3, length)):
        now += rng.choice([0, 1, 1])
        key, fields = rng.randrange(len(weights)), {"within": rng.choice([0, rng.randint(0, longest)])}
        if kind != "hard" and rng.random() < 0.6:
            fields["penalty"] = rng.choice([0, 0.3, 1, 2, 5, 20, 100, 1e30])
        if kind == "mixed" and rng.random() < 0.5:
            fields["delay"] = rng.choice(DELAYS)
            if rng.random() < 0.5:
                del fields["within"]
        requests.append(Request(f"k{key}", now, weight=weights[key], id=n, **fields))
    return requests, k


def instance(text, **weights):
    """Read "a[1,2] b[2,2]:5" as windows, the second with a penalty of 5."""
    requests = []
    for item in text.split():
        window, _, penalty = item.partition(":")
        key, (start, end) = window[0], map(int, window[2:-1].split(","))
        fields = {"weight": weights.get(key, 1), "penalty": float(penalty) if penalty else None}
        requests.append(Request(key, start, deadline=end, **fields))
    return in_order(requests)


def in_order(requests):
    return sorted(requests, key=lambda request: request.time)


def run(requests, capacity, seed=0, rounding="quota"):
    """The commands of a controller that follows the chain."""
    capacity = Capacity.parse(capacity)
    return list(Controller(capacity, policy=paper_policy(capacity, seed, rounding)).run(requests))


def real_cost(requests, capacity, seed=0, rounding="quota"):
    return check_schedule(requests, run(requests, capacity, seed, rounding), capacity)


def new_page(key, weight):
    return pages.new_page(new_record(Record, key), weight)


def new_window(page, deadline, turn, start):
    window = Window()
    window.time, window.turn, window.start, window.page, window.claim = deadline, turn, start, page, None
    return window


def footprint(root):
    """The bytes reachable from an object, code aside."""
    seen, stack, size = set(), [root], 0
    while stack:
        item = stack.pop()
        if id(item) not in seen and not callable(item):
            seen.add(id(item))
            size += sys.getsizeof(item)
            stack += gc.get_referents(item)
    return size


class Follower:
    """Drives a plan with no lazy cache to hide behind, and holds it to every promise of a policy."""

    def __init__(self, capacity, seed=0, rounding="quota"):
        self.capacity = Capacity.parse(capacity)
        self.plan = paper_policy(self.capacity, seed, rounding)
        self.held, self.waiting, self.latest = {}, {}, {}
        self.now, self.cost, self.used = -inf, 0.0, 0

    def run(self, requests):
        for request in requests:
            self.arrive(request)
        return self.finish()

    def arrive(self, request):
        while self.plan.due < request.time:
            self.step()
        self.now, self.latest[request.key] = request.time, request
        hit = self.plan.take(self.plan.table.open(request.key), request)
        assert hit == (request.key in self.held)
        if not hit:
            self.waiting.setdefault(request.key, []).append(request)
        self.follow()

    def step(self):
        if self.now < self.plan.due < inf:
            self.now = self.plan.due
        self.plan.step()
        self.follow()

    def finish(self):
        while self.plan.windows():
            self.step()
        assert not any(self.waiting.values()) and self.plan.due == inf
        assert sorted(record.key for record in self.plan.held()) == sorted(self.held)
        assert abs(self.plan.cost - self.cost) <= 1e-9 * self.cost
        return self.cost

    def forget(self, key):
        self.plan.forget(key)
        self.used -= self.held.pop(key, 0)
        assert not self.plan.moves.count

    def resize(self, key, size):
        if key in self.held and self.capacity.in_bytes:
            self.used += size - self.held[key]
            self.held[key] = size
        self.plan.resize(key, size, self.latest[key].weight * 3)
        self.follow()

    def follow(self):
        for move in self.plan.moves.made[: self.plan.moves.count]:
            op, subject = move.op, move.request if move.op == "drop" else move.record.key
            if op == "load":
                assert subject not in self.held
                self.held[subject] = self.latest[subject].size if self.capacity.in_bytes else 1
                self.used += self.held[subject]
                assert self.used <= self.capacity.limit
                self.cost += self.latest[subject].weight
                for request in self.waiting.pop(subject):
                    self._answer(request)
            elif op == "evict":
                self.used -= self.held.pop(subject)
            else:
                self.waiting[subject.key].remove(subject)
                self.cost += subject.penalty
                self._answer(subject)
        self.plan.moves.clear()
        assert self.used <= self.capacity.limit

    def _answer(self, request):
        assert self.now <= request.deadline
        if request.delay is not None:
            self.cost += request.delay.cost(self.now - request.time)
