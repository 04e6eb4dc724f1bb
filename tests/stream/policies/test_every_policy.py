"""What every policy promises, whatever it is asked."""

import os
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest

from duecache.stream import Controller, Request, RequestError
from duecache.stream.model import Capacity
from duecache.stream.policies import POLICIES, bank, make_policy, ranking

from support.chain import KINDS, Follower, footprint, random_instance
from support.optimum import optimum
from support.schedule import check_schedule
from support.traffic import Adversary, plain, replay, video, web

every_policy = pytest.mark.parametrize("policy", POLICIES)


def varied(rng, kind, length, keys):
    """(requests, k) with sizes from 1 to 5, and some keys in series."""
    requests, k = random_instance(rng, kind, length, keys)
    for n, request in enumerate(requests):
        number = int(request.key[1:])
        place = {"series": f"s{number % 2}", "index": number // 2} if rng.random() < 0.7 else {}
        requests[n] = request._replace(size=1 + number % 5, **place)
    return requests, k


def transcript(requests, capacity, policy):
    return [(c.time, c.op, c.key, c.id) for c in Controller(capacity, policy=policy, seed=3).run(requests)]


@pytest.mark.parametrize("kind", KINDS)
def test_schedules_are_valid_cost_what_the_summary_says_and_never_beat_the_optimum(kind):
    for seed in range(50):
        requests, k = varied(Random(seed), kind, length=14, keys=5)
        capacity = f"{5 * k}B" if seed % 2 else k
        best = optimum(requests, capacity)
        for policy in POLICIES:
            controller = Controller(capacity, policy=policy)
            cost = check_schedule(requests, controller.run(requests), capacity)
            assert cost == pytest.approx(controller.summary.total_cost)
            assert cost >= best * (1 - 1e-9), (policy, seed)


@every_policy
def test_mixed_sizes_fill_a_byte_capacity_and_never_exceed_it(policy):
    requests, controller = web(1, count=2500), Controller("500B", policy=policy)
    check_schedule(requests, controller.run(requests), "500B")
    assert sum({r.key: r.size for r in requests if r.key in controller}.values()) > 500 - 20


@every_policy
def test_a_key_larger_than_the_cache_is_refused_and_evicts_nothing(policy):
    controller = Controller("100B", policy=policy)
    list(controller.run(plain("ab", size=50)))
    with pytest.raises(RequestError, match="key 'big' has 101 bytes, more than the cache's capacity of 100"):
        controller.submit(Request("big", 2, size=101))
    assert "a" in controller and "b" in controller and not controller.finish()
    commands = list(controller.run([Request("whole", 3, size=100)]))
    assert [command.op for command in commands] == ["evict", "evict", "load", "serve"]


@every_policy
@pytest.mark.parametrize("capacity", [30, "200B"])
def test_keys_that_cost_nothing(policy, capacity):
    requests = [request._replace(weight=0) for request in web(1, count=700)]
    assert replay(requests, capacity, policy) == 0
    assert replay([request._replace(weight=0) for request in video(1, viewers=15)], capacity, policy) == 0


@pytest.mark.parametrize("policy", ["guarded", "paper", "fast", "gdsf", "gdsf-wait"])
def test_free_keys_do_not_push_out_one_that_costs(policy):
    requests = [Request(f"free{n}" if n % 10 else "dear", n, weight=0 if n % 10 else 1) for n in range(2000)]
    assert replay(requests, 4, policy) == 1


@every_policy
@pytest.mark.parametrize("kind", KINDS)
def test_cutting_the_input_changes_no_earlier_command(policy, kind):
    for seed in range(6):
        requests, k = varied(Random(seed), kind, length=150, keys=20)
        capacity, cut = f"{7 * k}B" if seed % 2 else k, requests[len(requests) // 2].time
        whole = transcript(requests, capacity, policy)
        part = transcript([request for request in requests if request.time < cut], capacity, policy)
        assert [line for line in whole if line[0] < cut] == [line for line in part if line[0] < cut]


def transcripts():
    traces = [
        (web(1, count=800), "300B"),
        (video(1, viewers=20), 60),
        (Adversary(20, 1).hostile(400).requests, 20),
    ]
    traces.append((varied(Random(1), "mixed", length=300, keys=40)[0], 5))
    return repr([transcript(requests, capacity, name) for requests, capacity in traces for name in POLICIES])


def test_commands_do_not_depend_on_the_hash_seed():
    here = Path(__file__).parent
    script = f"import sys; sys.path[:0] = {[str(here), str(here.parents[1])]!r}\n"
    script += "import test_every_policy; print(test_every_policy.transcripts(), end='')"
    outputs = {
        subprocess.check_output([sys.executable, "-c", script], env={**os.environ, "PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1 and b"evict" in outputs.pop()


def fresh_key(n):
    return Request(f"k{n}", n, within=n % 7, weight=1 + n % 1000 / 999, size=1 + n % 3)


def fresh_series(n):
    return Request(f"k{n}", n, series=f"s{n // 4}", index=n % 4)


def one_scattered_series(n):
    return Request(f"k{n}", n, series="s", index=3 * n)


def dropped(n):
    return Request(f"k{n}", n, within=3, weight=9, penalty=0.1)


def all_hits(n):
    return Request(f"k{n % 5}", n, within=2, series="s", index=n % 5)


@pytest.mark.parametrize("policy", ["guarded", "fast", "lru", "gdsf-wait"])
@pytest.mark.parametrize("stream", [fresh_key, fresh_series, one_scattered_series, dropped, all_hits])
def test_memory_does_not_grow_with_the_stream(policy, stream, monkeypatch):
    monkeypatch.setattr(ranking, "_LEAST_HISTORY", 100)
    controller, sizes = Controller("20B", policy=policy), []
    for n in range(7200):
        controller.submit(stream(n))
        if n % 600 == 599:
            sizes.append(footprint(controller))
    assert max(sizes[6:]) < 1.25 * max(sizes[:6])


@pytest.mark.parametrize("policy", ["fast", "lru", "gdsf", "lru-wait", "gdsf-wait"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_keeps_its_promises_and_its_own_accounts(policy, kind):
    for seed in range(25):
        requests, k = varied(Random(seed), kind, length=150, keys=20)
        follower = Follower(Capacity(7 * k, True) if seed % 2 else k)
        follower.plan = make_policy(policy, follower.capacity)
        assert follower.run(requests) == pytest.approx(replay(requests, follower.capacity, policy))


@every_policy
@pytest.mark.parametrize("in_bytes", [False, True])
def test_pins_losses_and_true_sizes_may_come_at_any_time(policy, in_bytes, monkeypatch):
    """Pins make the plan shed. Each request is answered once, in time, and the capacity always holds."""
    monkeypatch.setattr(ranking, "_LEAST_HISTORY", 4)
    monkeypatch.setattr(bank, "ALLOWANCE", 0)
    for seed in range(40):
        rng = Random(seed)
        requests, k = varied(rng, KINDS[seed % 3], length=250, keys=24)
        cache = Mirror(Capacity(8 * k, True) if in_bytes else Capacity(k + 1), policy)
        for request in requests:
            cache.submit(request._replace(size=rng.choice([request.size, request.size, 4])))
            cache.meddle(rng, rng.choice(requests).key, request.time)
        cache.carry_out(cache.controller.finish())
        assert not cache.open


class Mirror:
    """The real cache, as the commands leave it."""

    def __init__(self, capacity, policy):
        self.controller = Controller(capacity, policy=policy)
        self.capacity, self.sizes, self.pinned, self.open = capacity, {}, set(), set()

    def submit(self, request):
        try:
            commands = self.controller.submit(request)
        except RequestError:
            assert self.pinned
        else:
            self.open.add(request)
            self.carry_out(commands)

    def meddle(self, rng, key, now):
        controller, size = self.controller, rng.choice([1, 3, 6, 100])
        match rng.randrange(12):
            case 0 if self.room(6) <= controller.largest:
                self.carry_out(controller.pin(key, size=2))
                self.pinned.add(key)
            case 1 | 2 if self.pinned:
                self.pinned.remove(key := min(self.pinned))
                controller.unpin(key)
            case 3:
                controller.forget(key)
                self.sizes.pop(key, None)
                self.pinned.discard(key)
            case 4 | 5 if key in self.sizes and key not in self.pinned:
                self.sizes[key] = size
                self.carry_out(controller.resize(key, size, weight=rng.choice([0, 1, 50])))
            case 6 if key not in self.sizes:
                self.sizes[key] = size
                self.carry_out(controller.adopt(key, size=size))
            case 7:
                self.carry_out(controller.advance(now, lead=rng.choice([0, 2])))

    def room(self, size):
        return size if self.capacity.in_bytes else 1

    def carry_out(self, commands):
        for command in commands:
            key, request = command.key, command.request
            if command.op == "load":
                assert key not in self.sizes
                self.sizes[key] = request.size
                assert sum(map(self.room, self.sizes.values())) <= self.capacity.limit
            elif command.op == "evict":
                assert key not in self.pinned
                del self.sizes[key]
            else:
                self.open.remove(request)
                assert request.time <= command.time <= request.deadline
                reasons = {
                    "serve": key in self.sizes,
                    "drop": request.penalty is not None,
                    "error": self.pinned,
                }
                assert reasons[command.op]
        assert sum(map(self.room, self.sizes.values())) <= self.capacity.limit
