"""Memory and work stay bounded, on endless streams and on extreme ones."""

import sys
from random import Random

import pytest

from duecache.stream.core import agenda
from duecache.stream.model import MAX_NUMBER, Request
from duecache.stream.paper.shelves import Shelves
from duecache.stream.policies import paper

from support.chain import ROUNDINGS, Follower, footprint, in_order, new_page, new_window, random_instance, run

ENDLESS = {
    "new keys": lambda n: Request(str(n), n, within=n % 20, weight=4 ** (n % 3)),
    "new weights": lambda n: Request(str(n % 12), n, within=n % 20, weight=1.5 ** (n % 150)),
    "a few keys": lambda n: Request(str(n % 9), n, within=n % 20, weight=1e20 if n % 9 < 4 else 1),
    "small penalties": lambda n: Request(str(n), n, penalty=0.1 + n % 7 / 10),
    "no penalties at all": lambda n: Request("a", n, within=20, penalty=0),
    "delays": lambda n: Request(str(n), n, delay=1) if n % 2 else Request("a", n, delay=0.1),
    "penalties that are all taken": lambda n: (
        Request(str(n), n, within=9, penalty=2) if n % 2 and n > 10 else Request(str(n % 10), n, weight=1e20)
    ),
    "only penalties that are taken": lambda n: (
        Request(str(n), n, penalty=2) if n > 4 else Request(str(n), n, weight=1e20)
    ),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_memory_does_not_grow_with_the_stream(name):
    plan, sizes = paper.Paper(5), []
    for n in range(9000):
        request = ENDLESS[name](n)
        while plan.due < request.time:
            plan.step()
        plan.take(plan.table.open(request.key), request)
        plan.moves.clear()
        if n % 150 == 149:
            sizes.append(footprint(plan))
    assert max(sizes[40:]) < 1.15 * max(sizes[:20])


@pytest.mark.uncompiled
def test_a_waiting_page_that_keeps_changing_leaves_no_trail():
    page = new_page("a", 1)
    page.first = new_window(page, 9.0, -1, 1)
    shelves = Shelves([page])
    for _ in range(100):
        shelves.changed(page)
        [shelf] = shelves.in_order()
    assert len(shelf.promised) < 20 and shelf.next_promised() is page.first


def test_a_huge_capacity_allocates_nothing_up_front():
    follower = Follower(2**63 - 1)
    assert follower.run([Request(str(n % 50), n, penalty=n % 2 * 9 or None) for n in range(500)]) == 50
    assert footprint(follower.plan) < 100_000


EXTREME_WEIGHTS = [0, 1e-300, 1, MAX_NUMBER]

# Request n of `count`, for a capacity of k.
HOSTILE = {
    "one key in nested windows": lambda n, count, k: Request("a", n, deadline=2 * count - n),
    "new keys in nested windows": lambda n, count, k: Request(str(n), n, deadline=2 * count - n),
    "everything at one moment": lambda n, count, k: Request(str(Random(n).randrange(3 * k)), 0),
    "windows without end": lambda n, count, k: Request(str(n), n, within=1e29, weight=4 ** (n % 3)),
    "a loop one too long": lambda n, count, k: Request(str(n % (k + 1)), n, within=n * n % k),
    "extreme weights": lambda n, count, k: Request(str(n), n, within=n % 9, weight=EXTREME_WEIGHTS[n % 4]),
    "k heavy keys, and light ones that wait": lambda n, count, k: (
        Request(str(n // 2 % k), n, weight=1e6) if n % 2 else Request(f"light{n}", n, within=2 * k)
    ),
    "k keys, and cheap penalties": lambda n, count, k: (
        Request(str(n // 2 % k), n) if n % 2 else Request(f"once{n}", n, within=n % k, penalty=0.01)
    ),
    "one key in nested penalties": lambda n, count, k: Request("a", n, deadline=2 * count - n, penalty=1e-9),
    "one key with a crowd of waiters": lambda n, count, k: Request("a", 0, delay=1),
}


def hostile(name, count, k):
    return in_order(HOSTILE[name](n, count, k) for n in range(count))


def lines_run(requests, k):
    """The lines of Python executed for each request: a measure of time that no other process disturbs."""
    lines, follower, before = 0, Follower(k), sys.gettrace()

    def count(frame, event, argument):
        nonlocal lines
        lines += 1
        return count

    sys.settrace(count)
    try:
        follower.run(requests)
    finally:
        sys.settrace(before)
    return lines / len(requests)


@pytest.mark.parametrize("name", HOSTILE)
@pytest.mark.uncompiled
def test_work_a_request_grows_with_neither_the_capacity_nor_the_open_windows(name):
    small, large = (lines_run(hostile(name, 10 * k, k), k) for k in (12, 120))
    assert large < 1.6 * small


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("fields", [{}, {"penalty": 1e-300}, {"penalty": MAX_NUMBER}, {"delay": 1e-9}])
def test_extreme_weights_at_the_least_and_a_huge_capacity(fields, rounding):
    rng = Random(4)
    requests = [
        Request(str(key), n // 3, within=rng.choice([0, 5, 1e29]), weight=EXTREME_WEIGHTS[key % 4], **fields)
        for n, key in enumerate(rng.choices(range(12), k=90))
    ]
    roomy = Follower(10**9 if rounding == "quota" else 12, 0, rounding).run(requests)
    assert roomy <= Follower(1, 0, rounding).run(requests) * (1 + 1e-9)
    assert roomy <= 3 * 3 * MAX_NUMBER  # Three keys of that weight, each loaded once after some waiting.


@pytest.mark.uncompiled
def test_using_windows_again_changes_no_decision(monkeypatch):
    def transcripts():
        instances = [random_instance(Random(seed), "hard", 400, 30) for seed in range(20)]
        return [[(c.time, c.op, c.key) for c in run(requests, k)] for requests, k in instances]

    recycling = transcripts()
    monkeypatch.setattr(agenda, "_MOST_SPENT", 0)
    assert transcripts() == recycling
