"""Compiled or not, the decisions are the same, the public classes behave alike, and nothing crashes."""

import copy
import dataclasses
import gc
import inspect
import pickle
import subprocess
import sys
import weakref
from contextlib import suppress
from math import inf, nan
from pathlib import Path
from random import Random

import pytest

from duecache.stream import Command, Controller, Request, Summary
from duecache.stream.model import MAX_NUMBER, MAX_SIZE, microseconds
from duecache.stream.policies import POLICIES

from support.chain import KINDS, random_instance
from support.traffic import Adversary, video, web

COPIES = {"deepcopy": copy.deepcopy, "pickle": lambda value: pickle.loads(pickle.dumps(value))}


def in_child(function, given=None, uncompiled=False):
    """Call one of this file's functions in another process, which may crash."""
    here = Path(__file__).parent
    script = f"""
import pickle, sys
sys.path[:0] = {[str(here), str(here.parents[1])]!r}
from support.uncompiled import ignore_binaries
if {uncompiled}:
    ignore_binaries()
from test_compiled import {function.__name__} as function
pickle.dump(function(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
"""
    return pickle.loads(subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(given)))


def told(commands):
    return [(command.time, command.op, command.key, command.id) for command in commands]


def extreme(rng, count):
    """Every number at the ends of its range."""
    sizes, indexes = [1, 7, MAX_SIZE // 3, MAX_SIZE], [-MAX_SIZE, 0, 1, 2, MAX_SIZE - 1, MAX_SIZE]
    amounts = [0, 5e-324, 1, 10**20 + 1, MAX_NUMBER]
    return [
        Request(
            f"k{rng.randrange(30)}",
            n,
            within=rng.choice([0, 3, 1e29]),
            weight=rng.choice(amounts),
            size=rng.choice(sizes),
            penalty=rng.choice([None, *amounts]),
            delay=rng.choice([None, None, None, 1e-9, 1]),
            series="s",
            index=rng.choice(indexes),
        )
        for n in range(count)
    ]


def transcripts(_):
    runs = [(web(1, 2500), 100), (web(2, 1200), "500B"), (video(1, viewers=25), 100)]
    runs += [(Adversary(20, 1).hostile(400).friendly(500).requests, 20)]
    runs += [(extreme(Random(1), 250), capacity) for capacity in (5, MAX_SIZE, f"{MAX_SIZE}B")]
    runs += [random_instance(Random(seed), KINDS[seed % 3], 150, 20) for seed in range(9)]
    results = []
    for requests, capacity in runs:
        for policy in ("guarded", "paper", "gdsf-wait", "lru"):
            controller = Controller(capacity, policy=policy, seed=5)
            results.append((told(controller.run(requests)), controller.summary))
    return results


def test_the_source_gives_the_same_commands():
    assert in_child(transcripts, uncompiled=True) == transcripts(None)


def carry_on(given):
    controller, requests = given
    return told(controller.run(requests)), controller.summary


def half_way(policy, capacity, **settings):
    requests = [r._replace(series="s", index=int(r.key[1:])) for r in web(1, count=3000, keys=5000)]
    requests[::7] = [r._replace(penalty=2) for r in requests[::7]]
    controller = Controller(capacity, policy=policy, **settings)
    for request in requests[:2500]:
        controller.submit(request)
    return controller, requests[2500:]


@pytest.mark.parametrize(("policy", "capacity"), [*((name, 700) for name in POLICIES), ("guarded", "5kB")])
def test_a_copy_of_a_full_controller_carries_on_as_the_original_does(policy, capacity):
    controller, rest = half_way(policy, capacity)
    results = [carry_on((duplicate(controller), rest)) for duplicate in COPIES.values()]
    assert results == 2 * [carry_on((controller, rest))]


def test_a_controller_pickled_here_carries_on_from_the_source():
    given = half_way("guarded", 20, rounding="balanced")
    assert in_child(carry_on, given, uncompiled=True) == carry_on(given)


class Tagged(Request):
    __slots__ = ("tag",)


@pytest.mark.parametrize("duplicate", [copy.copy, *COPIES.values()])
def test_requests_commands_and_summaries_are_copied_whole(duplicate):
    request = Request("a", 1, within=2, weight=3, size=4, penalty=5, delay=6, series="s", index=7, id=[8])
    assert repr(duplicate(request)) == repr(request) and duplicate(request) != request
    assert type(request.weight) is type(request.penalty) is int
    tagged = Tagged("a")
    tagged.tag = 9
    assert duplicate(tagged).tag == 9
    assert duplicate(Command(1, "evict", "a")) == Command(1, "evict", "a") != Command(1, "evict", "b")
    assert duplicate(Command(1, "serve", "a", request)).id == [8]
    assert duplicate(Summary(loads=2, load_cost=0.5)) == Summary(loads=2, load_cost=0.5) != Summary()


def test_commands_and_summaries_are_dataclasses():
    command = dataclasses.replace(Command(1, "evict", "a"), key="b")
    assert dataclasses.astuple(command) == (1, "evict", "b", None)
    assert Command.__match_args__ == ("time", "op", "key", "request")
    assert repr(Command(0.5, "evict", "a")) == "Command(time=0.5, op='evict', key='a', request=None)"
    assert dataclasses.asdict(Summary(late=1))["late"] == 1


def test_a_controller_is_an_ordinary_object():
    class Counting(Controller):
        submitted = 0

        def submit(self, request):
            self.submitted += 1
            return super().submit(request)

    controller = Counting(2)
    summary = controller.summary
    list(controller.run([Request("a"), Request("b")]))
    assert controller.submitted == summary.loads == copy.deepcopy(controller).submitted == 2
    assert weakref.ref(controller)() is controller
    assert list(inspect.signature(Controller.advance).parameters) == ["self", "now", "lead"]


@pytest.mark.parametrize("capacity", [100, "800B"])
def test_a_controller_that_is_dropped_is_freed(capacity):
    def blocks_after_a_run():
        controller = Controller(capacity)
        for request in web(1, count=2000):
            controller.submit(request)
        del controller
        gc.collect()
        return sys.getallocatedblocks()

    before = blocks_after_a_run()
    assert blocks_after_a_run() - before < 200


def test_a_controller_is_freed_though_a_waiting_request_refers_to_it():
    controller = Controller(2)
    controller.submit(Request("a", within=9))
    controller.submit(Request("b", within=9, id=[controller]))
    reference = weakref.ref(controller)
    del controller
    gc.collect()
    assert reference() is None


def misuse(_):
    """Returns how many calls were made."""
    rng, calls = Random(1), 0
    junk = [
        None,
        nan,
        inf,
        -inf,
        -1,
        0,
        3,
        1e308,
        2**70,
        "a",
        "b",
        b"a",
        [],
        object(),
        Request.__new__(Request),
    ]
    methods = [name for name in vars(Controller) if not name.startswith("_")] + ["__contains__", "__init__"]
    for policy in POLICIES * 12:
        controller = Controller(rng.choice([3, "9B"]), policy=policy)
        for n in range(150):
            request = Request(
                rng.choice("abcdef"), n, within=3, penalty=rng.choice([None, 1]), series="s", index=n
            )
            with suppress(Exception):
                if rng.random() < 0.2:
                    setattr(request, rng.choice(Request.__slots__), rng.choice(junk))
                controller.submit(request)
            with suppress(Exception):
                target = controller if n % 9 else Controller.__new__(Controller)
                calls += 1
                getattr(target, rng.choice(methods))(*rng.choices(junk, k=rng.randrange(3)))

    # Freeing these must not follow the chain by recursion.
    nested, waiting = None, Controller(1, policy="lru-wait")
    for n in range(100_000):
        nested = Request("a", id=nested)
        waiting.submit(Request(str(n), n, within=1e9))
    del nested, waiting
    return calls


def test_no_misuse_crashes_the_interpreter():
    assert in_child(misuse) > 10_000


def test_microseconds_round_as_python_does():
    rng = Random(1)
    times = [rng.uniform(-1, 1) * 10 ** rng.randrange(-8, 20) for _ in range(20_000)]
    times += [start + n * 5e-7 for start in (0, 0.7, 1.7e9) for n in range(3000)]
    assert [microseconds(time) for time in times] == [round(time, 6) for time in times]
