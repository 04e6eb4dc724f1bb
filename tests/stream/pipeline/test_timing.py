"""Worked cases on the fake clock."""

import random
from functools import partial

import pytest

from duecache.stream import AdapterError

from support.cases import START, do, outcome, send, times, world


def test_a_load_starts_just_early_enough():
    w = world()
    send(w, "warm-up", wait=1)
    ticket = send(w, "a", within=5, wait=6)
    assert not ticket.late and 5.7 < times(w, "serve", "a")[0] < 6


@pytest.mark.parametrize("capacity", [100, 5000])
@pytest.mark.parametrize("warm", [False, True])
def test_a_thousand_deadlines_that_fall_together_are_all_met(capacity, warm):
    w = world(capacity)
    if warm:
        send(w, "warm-up", wait=1)
    send(w, *(f"k{n}" for n in range(1000)), within=20, wait=21)
    assert [(t.op, t.late) for t in w.tickets] == [("serve", False)] * len(w.tickets)
    assert not warm or min(times(w, "serve", "k0")) > 10


def test_loads_go_by_earliest_deadline():
    w = world(policy="lru", concurrency=1)
    send(w, "first")
    for key, within in [("c", 9), ("a", 3), ("b", 6)]:
        send(w, key, within=within)
    w.run(1)
    assert [line["key"] for line in w.log if line["op"] == "load"] == ["first", "a", "b", "c"]


def test_a_late_request_is_served_and_counted_and_an_urgent_one_is_never_late():
    w = world(latency=2)
    late, urgent = send(w, "a", within=1), send(w, "b", wait=3)
    assert (late.op, late.late, urgent.op, urgent.late) == ("serve", True, "serve", False)
    assert (w.scheduler.stats.summary.late, w.scheduler.stats.urgent) == (1, 1)


def test_a_hold_keeps_a_key_until_it_ends_or_is_released():
    w = world(1, hold=2)
    send(w, "a", wait=0.1)
    b = send(w, "b", wait=3)
    assert 2.05 <= times(w, "evict", "a")[0] < 2.1
    send(w, "c", wait=0.1)
    w.safe_until.clear()
    do(w, w.scheduler.release, b, wait=0.1)
    assert times(w, "serve", "c")[0] < 3.3


def test_an_eviction_overtaken_by_a_new_request_is_never_made():
    w = world(2, headroom=0.5, hold=1)
    for key in "aba":
        send(w, key, wait=0.1)
    w.run(5)
    assert w.loads == 2 and set(w.disk) == {"a"}


def test_a_failed_load_is_retried_while_the_deadline_allows():
    w = world(policy="lru")
    w.fault = lambda: AdapterError("origin down") if w.now < 1003 else None
    urgent, patient = send(w, "a"), send(w, "a", within=8, wait=9)
    assert (urgent.op, str(urgent.error)) == ("error", "origin down")
    assert (patient.op, patient.late) == ("serve", False)
    assert 4 < w.loads < 12 and w.scheduler.stats.summary.loads == 1


def test_a_load_that_fails_for_good_is_not_retried_and_leaves_the_plan():
    w = world(2, policy="lru")
    send(w, "a", wait=1)
    w.fault = lambda: AdapterError("not found", retry=False)
    assert send(w, "missing", within=5, wait=1).op == "error"
    w.fault = lambda: None
    send(w, "b", wait=1)
    assert set(w.disk) == {"a", "b"} and w.loads == 3


def test_true_sizes_overrule_declared_ones_and_set_the_weight():
    w = world("100B", size_of=lambda key: 60, weight_by="size")
    send(w, "a", size=2, weight=2, wait=1)
    send(w, "b", size=2, weight=2, wait=1)
    assert set(w.disk) == {"b"} and w.scheduler.stats.summary.load_cost == 120


def test_an_object_that_turns_out_too_large_evicts_nothing_and_is_then_refused_at_once():
    w = world("100B", size_of={"a": 10, "big": 500}.get)
    send(w, "a", wait=1)
    assert "at least 500 bytes" in str(send(w, "big", wait=1).error)
    assert w.request("big") is None and set(w.disk) == {"a"}


def test_a_request_after_an_invalidation_never_gets_the_load_that_was_in_flight():
    w = world(latency=1)
    send(w, "a", wait=0.5)
    do(w, w.invalidate, "a")
    send(w, "a", wait=5)
    assert [line["op"] for line in w.log] == ["load", "serve", "evict", "load", "serve"]


def test_a_time_to_live_discards_an_object_and_refreshes_a_pinned_one():
    w = world(ttl=2)
    send(w, "a")
    do(w, w.pin, "p", wait=3)
    assert set(w.disk) == {"p"} and len(times(w, "load", "p")) == 2


def test_drift_is_noticed_counted_and_mended():
    w = world()
    send(w, "hit", "listed", wait=1)
    w.disk.clear()
    w.disk["new"] = (1, 0)
    assert send(w, "hit", wait=1).op == "serve" and "hit" in w.disk
    for _ in range(2):  # What the first listing finds has not "appeared": it is the warm start.
        do(w, w.list, None, wait=1)
        w.disk["newer"] = (1, 0)
    stats = w.scheduler.stats
    assert (stats.vanished, stats.appeared, stats.resident_objects) == (2, 1, 3)
    assert send(w, "new", wait=0.01).op == "serve"


def test_failing_evictions_give_errors_without_emptying_the_plan_and_then_recover():
    w = world(10, hold=0)
    send(w, *(f"k{n}" for n in range(10)), wait=1)
    w.fault = lambda: AdapterError("back end down")
    assert "evictions fail: back end down" in str(send(w, "x", wait=5).error)
    w.fault = lambda: None
    w.run(5)
    assert send(w, "x", wait=1).op == "serve" and len(w.disk) >= 9


def test_an_idle_cache_does_not_tick():
    w = world()
    send(w, "a", within=3600, wait=3000)
    assert sum(w.scheduler.stats.tick_duration.counts) < 5


def steady_traffic(slow_share):
    chance = random.Random(1)
    w = world(60, lambda: 2.5 if chance.random() < slow_share else 0.02, policy="fast", wait="if-it-pays")
    keys = random.Random(2).choices(range(300), [1 / (n + 1) ** 0.6 for n in range(300)], k=3000)
    for step, key in enumerate(keys):
        w.after(step / 100, w.request, f"k{key}", 5)
    w.run(60)
    return w


def test_rare_slow_loads_neither_stretch_the_lead_nor_make_anyone_late():
    even, rough = steady_traffic(0), steady_traffic(0.01)
    assert rough.loads <= 1.05 * even.loads and rough.stats.lead < 0.3
    assert rough.stats.restarts > 3 and not even.stats.restarts
    assert rough.stats.summary.late <= 6  # those who waited for the first


def test_a_load_is_started_over_once_at_most_and_not_at_all_when_that_has_not_helped():
    w = steady_traffic(0.01)
    w.latency, tries = lambda: 2, []
    for key in "abcd":
        loads = w.loads
        assert outcome(send(w, key, within=1, wait=4)) == "late"
        tries.append(w.loads - loads)
    assert tries == [2, 2, 1, 1]


def test_a_disk_smaller_than_the_capacity_makes_no_miss_wait_until_it_is_full():
    w = world("1TB", size_of=lambda key: 1000, wait="if-it-pays")
    w.space = 2500
    do(w, w.measure_space, None)
    assert [send(w, key, size=1000, within=3, wait=1).op for key in "abc"] == ["serve", "serve", None]


def test_the_lead_forgets_an_origin_that_was_slow_long_ago():
    w = world(latency=2)
    send(w, *"abcde", wait=100)
    w.latency = lambda: 0.02
    for key in "fghi":
        send(w, key, wait=1)
    assert w.stats.lead < 0.2


@pytest.mark.parametrize("seen_before", [False, True])
def test_a_large_key_starts_early_enough_for_its_size(seen_before):
    w = world("1GB", 0.02, lambda key: 100_000_000 if key.startswith("big") else 1000)
    w.rate = 50e6
    send(w, *(f"k{n}" for n in range(300)), *["big-0"] * seen_before, wait=10)
    big = send(w, "big-1", size=100_000_000, within=10)
    small = send(w, "small", size=1000, within=4, wait=11)
    assert outcome(big) == outcome(small) == "on time" and times(w, "load", "small")[0] > 13.5
    assert not seen_before or times(w, "load", "big-1")[0] > 16


@pytest.mark.parametrize("slack", [3, 60])
def test_slow_loads_that_could_wait_leave_places_for_one_that_cannot(slack):
    w = world(latency=5, wait="if-it-pays")
    send(w, *(f"slow{n}" for n in range(40)), within=slack, wait=2.5)
    w.latency = lambda: 0.02
    assert outcome(send(w, "quick", within=1, wait=1)) == "on time"


def test_urgent_loads_use_every_place():
    w = world(latency=1)
    send(w, *(f"k{n}" for n in range(40)), wait=0.5)
    assert w.calls == 32


@pytest.mark.parametrize(("wait", "seconds"), [("if-it-pays", (0, 1)), ("always", (15, 21))])
def test_callers_in_a_closed_loop_do_not_wait_for_a_cache_that_never_fills(wait, seconds):
    w = world(1000, wait=wait)

    def ask(caller, left):
        if left:
            w.request(f"{caller}-{left}", 2, then=partial(ask, caller, left - 1))

    for caller in range(16):
        w.after(0, ask, caller, 10)
    w.run(30)
    assert w.loads == 160 and seconds[0] < w.log[-1]["time"] - START < seconds[1]


def test_a_miss_waits_where_room_is_wanted_or_it_may_be_dropped():
    w = world("100B", size_of={"a": 80, "b": 30, "c": 5, "d": 5}.get, policy="fast", wait="if-it-pays")
    assert send(w, "d", size=5, penalty=0.1, within=3, wait=1).op is None
    assert send(w, "a", size=80, within=3, wait=3).op == "serve"
    assert send(w, "b", size=30, within=3, wait=1).op is None
    w.run(3)
    assert send(w, "c", size=5, within=3, wait=1).op is None  # It fits, but only in the gap that a has left.


@pytest.mark.parametrize(("slack", "result"), [(8, "on time"), (3, "late")])
def test_a_load_that_waited_rides_out_an_outage_of_a_second(slack, result):
    w = world(latency=0.02)
    send(w, "warm-up", wait=1)
    first = len(w.fetches)
    w.fault = lambda: AdapterError("down") if w.now < w.fetches[first][0] + 1 else None
    assert outcome(send(w, "a", within=slack, wait=12)) == result


def test_nothing_is_evicted_for_a_size_that_is_only_a_guess():
    w = world("200MB", size_of=lambda key: 10_000_000 if key.startswith("big") else 1000, weight_by="size")
    send(w, *(f"big{n}" for n in range(10)), wait=1)
    send(w, *(f"small{n}" for n in range(50)), wait=1)
    send(w, *(f"hint{n}" for n in range(50)), penalty=1e9, wait=1)
    assert len(w.disk) == 110 and w.stats.summary.load_cost == 100_100_000


def test_a_key_that_was_too_large_is_looked_at_again_less_and_less_often():
    sizes = {"a": 500}
    w = world("100B", size_of=sizes.get)
    send(w, "a")
    for _ in range(100):
        send(w, "a", wait=0.1)
    assert w.loads == 4
    sizes["a"] = 50
    assert outcome(send(w, "a", size=50, wait=1)) == "on time"


def test_the_earliest_miss_takes_other_waiting_keys_along():
    w = world(can=["load_many"], batch=3, wait="if-it-pays")
    send(w, "warm-up", wait=1)
    for key, within in [("e", 4.5), ("b", 2), ("d", 4), ("a", 1), ("c", 3)]:
        send(w, key, within=within)
    w.run(6)
    assert [keys for _, keys in w.fetches[1:]] == [list("abc"), list("de")]
    assert w.fetches[2][0] - START > 4.5 and {outcome(ticket) for ticket in w.tickets} == {"on time"}


def test_a_batch_in_a_full_cache_waits_for_its_evictions():
    w = world(100, can=["load_many"], batch=20, hold=0)
    send(w, *(f"old{n}" for n in range(100)), wait=5)
    first = len(w.fetches)
    send(w, *(f"new{n}" for n in range(40)), within=3, wait=5)
    assert [len(keys) for _, keys in w.fetches[first:]] == [20, 20]


def test_an_announced_request_for_a_copy_on_its_way_out_keeps_the_new_copy():
    w = world(hold=0)
    send(w, "a", wait=1)
    do(w, w.invalidate, "a")
    send(w, "a", announced=True, wait=1)
    assert send(w, "a", wait=1).op == "serve" and w.loads == 2
