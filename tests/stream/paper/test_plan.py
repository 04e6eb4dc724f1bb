"""The chain as a policy: valid, online, repeatable, and safe to interrupt."""

import os
import subprocess
import sys
from math import inf
from pathlib import Path
from random import Random

import pytest

from duecache.stream.engine.controller import Controller
from duecache.stream.model import Capacity, Request, UsageError
from duecache.stream.policies import paper
from duecache.stream.policies.paper_bytes import paper_policy

from support.chain import KINDS, ROUNDINGS, Follower, instance, random_instance, real_cost, run
from support.optimum import optimum


def test_the_optimum_of_instances_worked_by_hand():
    assert optimum(instance("a[1,1] b[2,2] a[3,3]", a=5), 1) == 11
    assert optimum(instance("a[1,1] b[2,3] a[3,3]", a=5), 1) == 6
    assert optimum(instance("a[1,1] b[2,2]:3 a[3,3]", a=5), 1) == 8
    assert optimum([Request("a", 0, weight=5), Request("b", 1, delay=2), Request("a", 2, weight=5)], 1) == 8
    assert optimum([Request(key, n, size=3) for n, key in enumerate("abab")], "5B") == 4


@pytest.mark.parametrize("kind", KINDS)
def test_schedules_are_valid_and_between_the_optimum_and_the_plan(kind):
    ratios = []
    for seed in range(120):
        requests, k = random_instance(Random(seed), kind, length=13, keys=5)
        best = optimum(requests, k)
        for rounding in ROUNDINGS:
            cost = real_cost(requests, k, seed, rounding)
            assert best * (1 - 1e-9) <= cost <= Follower(k, seed, rounding).run(requests) * (1 + 1e-9)
            if best > 1e-6:
                ratios.append(cost / best)
    assert sum(ratios) / len(ratios) < {"hard": 1.25, "penalty": 1.5, "mixed": 2.2}[kind]


@pytest.mark.parametrize("kind", KINDS)
def test_cutting_the_input_changes_no_earlier_command(kind):
    for seed in range(60):
        rng = Random(seed)
        requests, k = random_instance(rng, kind, length=60)
        cut = rng.randrange(len(requests))
        whole, part = (
            [
                command
                for command in run(stream, k, seed, ROUNDINGS[seed % 2])
                if command.time < requests[cut].time
            ]
            for stream in (requests, requests[:cut])
        )
        if any(request.deadline == inf for request in requests[:cut]):
            del part[len(whole) :]  # Those who could wait for ever are served when the input ends.
        assert whole == part


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("in_bytes", [False, True])
def test_any_call_may_come_at_any_point(in_bytes, kind, rounding, monkeypatch):
    """Keys change weight and size, are shed, forgotten and resized, and steps are taken ahead of time."""
    monkeypatch.setattr(paper, "_SWEEP_MARGIN", 0)
    for seed in range(30):
        rng = Random(seed)
        requests, k = random_instance(rng, kind, length=120, keys=14)
        follower = Follower(Capacity(20 * k, True) if in_bytes else k + seed % 3, seed, rounding)
        plan = follower.plan
        for request in requests:
            weight = request.weight * rng.choice([1, 1, 1, 0, 0.1]) + rng.choice([0, 0, 0, 7])
            follower.arrive(request._replace(weight=weight, size=rng.choice([1, 2, 9, 20])))
            key, call = rng.choice(list(follower.latest)), rng.randrange(12)
            if call == 0:
                held = set(follower.held)
                shed = plan.shed()
                follower.follow()
                assert held - set(follower.held) == ({shed.key} if held else set())
            elif call == 1:
                follower.forget(key)
            elif call == 2:
                follower.resize(key, rng.choice([1, 15, 1000]))
            elif call == 3:
                plan.step()
                follower.follow()
            assert sorted(record.key for record in plan.held()) == sorted(follower.held)
        while plan.windows():
            follower.step()
        assert not any(follower.waiting.values())


def test_shed_takes_the_lightest_key_that_was_wanted_longest_ago():
    follower = Follower(4)
    follower.run(instance("a[1,1] b[2,2] c[3,3] b[4,4]", a=9))
    assert [follower.plan.shed().key for _ in range(3)] == ["c", "b", "a"] and follower.plan.shed() is None


def transcript():
    lines = []
    for seed, capacity in enumerate([5, 5, "60B"] * 4):
        requests, _ = random_instance(Random(seed), KINDS[seed // 4], length=250, keys=200)
        requests = [request._replace(size=len(request.key) ** 2) for request in requests]
        commands = run(requests, capacity, 7, ROUNDINGS[seed % 2])
        lines += [f"{command.time} {command.op} {command.key} {command.id}" for command in commands]
    return "\n".join(lines)


def test_commands_do_not_depend_on_the_hash_seed():
    here = Path(__file__).parent
    script = f"import sys; sys.path[:0] = {[str(here), str(here.parents[1])]!r}\n"
    script += "import test_plan; print(test_plan.transcript())"
    for hash_seed in "12":
        environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
        output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
        assert output.splitlines() == transcript().splitlines()


def test_the_seed_matters_and_reports_do_not():
    requests = [Request(str(n * n % 101), n, weight=1 + n * n % 101 % 3) for n in range(3000)]
    plan = paper.Paper(30, 1)
    controller, commands, last = Controller(30, policy=plan), [], plan.report()
    for request in requests:
        commands += controller.submit(request)
        report = plan.report()
        assert all(report[name] >= last[name] for name in ("fractional_cost", "rounded_cost"))
        last = report
    assert commands + controller.finish() == run(requests, 30, 1) != run(requests, 30, 2)
    assert 0.5 < last["rounded_cost"] / last["fractional_cost"] < 1.5


def test_balanced_refuses_a_capacity_it_cannot_serve():
    with pytest.raises(UsageError, match="at most 2048 objects, not 1000000: use the quota rounding"):
        paper_policy(Capacity(10**6), 0, "balanced")
    assert Follower("1TB", 0, "balanced").run([Request(str(n % 5), n) for n in range(20)]) == 5


@pytest.mark.parametrize("capacity", ["5", "5B"])
def test_an_unknown_rounding_is_refused(capacity):
    with pytest.raises(UsageError, match="unknown rounding 'up'"):
        paper_policy(Capacity.parse(capacity), 0, "up")
